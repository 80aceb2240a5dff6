// Calls to the server. Paths are relative, so each carries the token.

async function call(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Error("the dashboard's server has stopped; run `replica ui` again");
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

export const given = (query) => Object.entries(query).filter(([, value]) => value);

export const read = (route, query = {}) => call(`v1/${route}?${new URLSearchParams(given(query))}`);

export const write = (act, request) =>
  call(act, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(request) });

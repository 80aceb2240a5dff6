// `/` goes to the search box, `j` and `k` move among cards, and a card's buttons show their own keys.

function move(step) {
  const cards = [...document.querySelectorAll(".card")];
  const at = cards.indexOf(document.activeElement.closest(".card"));
  cards[at < 0 ? 0 : at + step]?.focus();
}

document.addEventListener("keydown", (event) => {
  const card = event.target.closest(".card");
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches("input:not([type=checkbox])")) {
    if (event.key === "Escape") (card ?? document.getElementById("view")).focus();
    return;
  }
  const keyed = [...(card?.querySelectorAll("[aria-keyshortcuts]") ?? []), ...document.querySelectorAll("#done button")];
  const button = keyed.find((one) => one.getAttribute("aria-keyshortcuts") === event.key);
  if (event.key === "/") document.querySelector("#search input").focus();
  else if (event.key === "j" || event.key === "k") move(event.key === "j" ? 1 : -1);
  else if (button && !event.repeat) button.click(); // a held key must not settle card after card
  else return;
  event.preventDefault();
});

"""Finds what seems to be a credential in a value, and masks it.

It goes by a vendor's format, or by a name such as `password` beside something that is neither a
word nor a placeholder. Randomness alone is no sign: hashes and ids look the same.
"""

import re
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

MASK = "[secret]"

_DETECTORS = {
    "aws": "AWSKeyDetector",
    "azure_storage_key": "AzureStorageKeyDetector",
    "discord": "DiscordBotTokenDetector",
    "github_token": "GitHubTokenDetector",
    "gitlab_token": "GitLabTokenDetector",
    "mailchimp": "MailchimpDetector",
    "npm": "NpmDetector",
    "openai": "OpenAIDetector",
    "pypi_token": "PypiTokenDetector",
    "sendgrid": "SendGridDetector",
    "slack": "SlackDetector",
    "square_oauth": "SquareOAuthDetector",
    "stripe": "StripeDetector",
    "telegram_token": "TelegramBotTokenDetector",
}
"""Those of detect-secrets that don't take ids, addresses or mere headers for secrets."""
_PREFIXES = (
    r"sk-|sk_test_|rk_test_|whsec_|github_pat_|AIza|GOCSPX-|ya29\.|hf_|npm_|gsk_|xai-|pplx-|r8_|"
    r"do[opr]_v1_|shp(?:at|ca|pa|ss)_|dckr_pat_|lin_api_|ntn_|secret_|hv[sb]\.|dapi|xapp-|xoxe|"
    r"glsa_|glc_|sntry[su]_|PMAK-|ATATT|sbp_|sb_secret_|tskey-|figd_|NRAK-|lsv2_|nvapi-|tvly-|"
    r"pscale_(?:pw|tkn)_|dp\.(?:pt|st|sa)\.|rubygems_|pul-|xkeysib-|sq0atp-|AKCp|nfp_|"
    r"AGE-SECRET-KEY-1|key-(?=[0-9a-f]{32}\b)|SK(?=[0-9a-f]{32}\b)|pat(?=\w{14}\.)"
)
_OTHER_FORMATS = {
    "API key": rf"(?<![\w-])(?:{_PREFIXES})[\w.=-]{{24,}}",
    "JSON Web Token": r"\beyJ[\w-]{8,}\.eyJ[\w-]{8,}\.[\w-]{16,}",
    "webhook": r"discord(?:app)?\.com/api/webhooks/\d+/[\w-]{40,}",
    "signed URL": r"(?<=[?&]sig=)[\w%+/=]{40,}",
}
_PRIVATE_KEY = re.compile(
    r"-----BEGIN [A-Z0-9 ]{0,20}PRIVATE KEY(?: BLOCK)?-----"
    r"(?=.{0,200}?[A-Za-z0-9+/]{32})[^-]*(?:-(?!-)[^-]*)*(?:-----END [A-Z0-9 ]{0,40}-----)?",
    re.DOTALL,
)
_IN_A_URL = re.compile(r"://[^\s:/@]{0,128}:([^\s/]{3,256})@")
_NAMED = re.compile(
    r"(?:(?P<password>pass(?:word|phrase|wd)|(?<![a-z])(?:pwd|pass))|secret|token|credentials?|"
    r"(?:api|access|secret|private|signing|auth|account|client|encryption|master|app)[ _-]?key|"
    r"(?P<scheme>bearer|authorization\W{1,4}basic))"
    r"(?(scheme) |(?:[\"'`]? ?(?:=>|:=|[:=]) ?|(?: for(?: [\w.-]{1,40}){1,3}?)?(?: is:?|:) ))"
    r"[\"'`]?(?P<value>[^\s\"'`]{8,512})",
    re.IGNORECASE,
)
_STEMS = "pass", "pwd", "secret", "token", "credential", "key", "bearer", "authorization"
"""Without one of these, `_NAMED` can't match, and it is slow."""
_HEX = re.compile("[0-9a-f]+")
_WORD = re.compile(r"[^\s\"'`<>]{20,2048}")
_REST = re.compile(r"[\w+/=-]*")
_PLACEHOLDER = re.compile(
    r"^[$%<{\[(]|\$\{|\{\{|\w[(\[]\w*[)\]]?$|\.\.\.|…|(.)\1{5}|://|example|your|placeholder|"
    r"redacted|change.?me|dummy",
    re.IGNORECASE,
)
_PART_OF_A_NAME = re.compile(
    r"\d{0,8}|[a-z]{1,24}|[A-Z]{1,24}|[a-z]*(?:[A-Z][a-z]{2,})+|[a-zA-Z]{1,3}\d{1,3}[a-z]?|"
    r"(?i:base64|argon2(?:id?)?|pbkdf2|oauth2|ed25519|1password)"
)


class Found(NamedTuple):
    start: int
    end: int
    kind: str


@cache
def _formats() -> list[tuple[str, re.Pattern[str]]]:
    found = [(kind, re.compile(pattern)) for kind, pattern in _OTHER_FORMATS.items()]
    for module, name in _DETECTORS.items():
        detector = getattr(import_module(f"detect_secrets.plugins.{module}"), name)
        found[:0] = ((detector.secret_type, pattern) for pattern in detector.denylist)
    return found


def _is_a_name(text: str) -> bool:
    """Such as a variable's, a path, a date or a few words."""
    parts = re.split(r"[-_./:~,;()]", text)
    return all(map(_PART_OF_A_NAME.fullmatch, parts))


def _is_real(text: str) -> bool:
    return not (_PLACEHOLDER.search(text) or _is_a_name(text.rstrip("!?*")))


def _find(text: str) -> Iterator[Found]:
    for match in _PRIVATE_KEY.finditer(text):
        yield Found(*match.span(), "private key")
    for word in _WORD.finditer(text):
        is_plain = len(set(word[0])) < 10 or _HEX.fullmatch(word[0]) or _is_a_name(word[0])
        for kind, pattern in () if is_plain else _formats():
            for match in pattern.finditer(text, *word.span()):
                if _is_real(match[0].removeprefix("https://")):
                    rest = _REST.match(text, match.end())
                    yield Found(match.start(), (rest or match).end(), kind)
    for match in _IN_A_URL.finditer(text):
        if _is_real(match[1]):
            yield Found(*match.span(1), "password in a URL")
    for match in _NAMED.finditer(text) if any(map(text.lower().__contains__, _STEMS)) else ():
        value = match["value"].rstrip(".,;)}]")
        if len(value) >= (8 if match["password"] else 20) and _is_real(value):
            start = match.start("value")
            yield Found(start, start + len(value), "password" if match["password"] else "secret")


def _in_text(text: str, name: str) -> list[Found]:
    """`name` is what the text is the value of, such as its predicate."""
    lead = f"{name[-64:]}: " if name else ""
    spans = (f for f in _find(lead + text) if f.start >= len(lead))
    return [Found(f.start - len(lead), f.end - len(lead), f.kind) for f in spans]


def kinds(value: object, name: str = "") -> Iterator[str]:
    """Of the credentials in a text, or anywhere in a list or an object."""
    if isinstance(value, str):
        yield from {f.start: f.kind for f in reversed(_in_text(value, name))}.values()
    elif isinstance(value, dict):
        for member, inner in value.items():
            yield from (*kinds(member), *kinds(inner, member))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from kinds(inner, name)


def masked(value: Any, name: str = "") -> Any:
    if isinstance(value, dict):
        return {masked(member): masked(inner, member) for member, inner in value.items()}
    if isinstance(value, list | tuple):
        return [masked(inner, name) for inner in value]
    if not isinstance(value, str):
        return value
    kept, at = list[str](), 0
    for start, end, _ in sorted(_in_text(value, name)):
        if start >= at:
            kept += value[at:start], MASK
        at = max(at, end)
    return "".join(kept) + value[at:]

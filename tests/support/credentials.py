"""Made-up credentials. They are drawn at random, so that no scanner finds one in this file."""

import base64
import random
import string

_ALNUM, _HEX = string.ascii_letters + string.digits, "0123456789abcdef"
_UPPER, _B64 = string.ascii_uppercase + "234567", _ALNUM + "+/"


def made_up(seed=0):
    rng = random.Random(seed)

    def r(size, alphabet=_ALNUM):
        return "".join(rng.choices(alphabet, k=size))

    def pem(kind):
        return f"-----BEGIN {kind}PRIVATE KEY-----\n{r(64, _B64)}\n{r(64, _B64)}\n"

    def jwt():
        return ".".join(
            [
                *(
                    base64.urlsafe_b64encode(f'{{"{r(3)}":"{r(12)}"}}'.encode()).decode().strip("=")
                    for _ in "ab"
                ),
                r(43),
            ]
        )

    digits = string.digits
    return [
        f"AKIA{r(16, _UPPER)}",
        f"ASIA{r(16, _UPPER)}",
        f"aws_secret_access_key = {r(40, _B64)}",
        f"ghp_{r(36)}",
        f"gho_{r(36)}",
        f"github_pat_11{r(20)}_{r(59)}",
        f"glpat-{r(20)}",
        f"sk-{r(48)}",
        f"sk-proj-{r(70)}_{r(60)}",
        f"sk-ant-api03-{r(40)}-{r(52)}AA",
        f"AIza{r(35)}",
        f"GOCSPX-{r(28)}",
        f"ya29.{r(90)}",
        f"hf_{r(34, string.ascii_letters)}",
        f"npm_{r(36)}",
        f"pypi-AgEIcHlwaS5vcmc{r(90)}",
        f"xoxb-{r(12, digits)}-{r(12, digits)}-{r(24)}",
        f"xoxp-{r(12, digits)}-{r(12, digits)}-{r(12, digits)}-{r(32, _HEX)}",
        f"https://hooks.slack.com/services/T{r(8, _UPPER)}/B{r(8, _UPPER)}/{r(24)}",
        f"sk_live_{r(24)}",
        f"rk_live_{r(99)}",
        f"whsec_{r(32)}",
        f"SG.{r(22)}.{r(43)}",
        f"SK{r(32, _HEX)}",
        f"{r(32, _HEX)}-us12",
        f"key-{r(32, _HEX)}",
        f"{r(10, digits)}:AA{r(33)}",
        f"M{r(23)}.{r(6)}.{r(27)}",
        f"https://discord.com/api/webhooks/{r(18, digits)}/{r(68)}",
        f"dop_v1_{r(64, _HEX)}",
        f"shpat_{r(32, _HEX)}",
        f"dckr_pat_{r(27)}",
        f"hvs.{r(90)}",
        f"dapi{r(32, _HEX)}",
        f"lin_api_{r(40)}",
        f"AGE-SECRET-KEY-1{r(58, _UPPER)}",
        f"DefaultEndpointsProtocol=https;AccountName=a;AccountKey={r(86, _B64)}==",
        jwt(),
        pem("RSA "),
        pem("OPENSSH "),
        pem(""),
        f"postgres://app:{r(14)}@db.internal:5432/app",
        f"mongodb+srv://app:{r(12)}@cluster0.invalid/db",
        f"redis://:{r(20)}@cache:6379",
        f"Authorization: Bearer {r(40)}",
        f"Authorization: Basic {r(28, _B64)}",
        f"DB_PASSWORD={r(9)}9!",
        f"the admin password is {r(11)}4",
        f'"client_secret": "{r(40)}"',
        f"HEROKU_API_KEY={r(8, _HEX)}-{r(4, _HEX)}-{r(4, _HEX)}-{r(4, _HEX)}-{r(12, _HEX)}",
    ]


TOKEN = made_up()[3]

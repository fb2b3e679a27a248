"""Names appear in certificates, ACLs, URLs and pasted commands, so they are kept plain."""

from django.core.validators import RegexValidator

MAX_NAME_CHARACTERS = 64

validate_name = RegexValidator(
    r"\A[A-Za-z0-9][A-Za-z0-9._-]*\Z",
    "Use letters, digits, dots, hyphens and underscores, and begin with a letter or a digit.",
)

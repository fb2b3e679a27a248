"""Resolver rules as users write them: a pattern and a resolver on each line."""

import re
import shlex
from fnmatch import fnmatchcase

from venus_agent.control.messages.repair import Rule
from venus_agent.text import TextError, decode_lines

BUILT_INS = ("merge", "union", "mine", "theirs")
RUN = "run"
NONE = "none"
PLACEHOLDERS = ("{base}", "{mine}", "{theirs}")
MAX_RULES = 1000

_WORD = re.compile(r"""(?:[^\s'"\\]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")+|(\S)""")
_UNSEEN = re.compile("[\x00-\x08\x0e-\x1f\x7f\u200b\u2060\ufeff]")
_TYPOGRAPHIC_QUOTES = "\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb"
_CHOICES = f"{', '.join(BUILT_INS)}, {NONE}, or {RUN} PROGRAM"


def parse_rules(data: bytes) -> list[Rule]:
    """Raises TextError."""
    rules = []
    for number, line in enumerate(decode_lines(data), 1):
        try:
            if words := _words(line):
                rules.append(rule_from(words))
        except TextError as error:
            raise TextError(f"line {number}: {error}") from None
    if not rules:
        raise TextError("it holds no rules; `venus resolvers clear` is for having none")
    if len(rules) > MAX_RULES:
        raise TextError(f"it has more than {MAX_RULES} rules")
    return rules


def rule_from(words: list[str]) -> Rule:
    """Raises TextError."""
    pattern, *rest = words
    if not pattern.strip("/"):
        raise TextError("the pattern is empty; * stands for every file")
    if not rest:
        raise TextError(f"{pattern!r} has no resolver after it: add {_CHOICES}")
    resolver, *command = rest[0].lower(), *rest[1:]
    if resolver not in (*BUILT_INS, NONE, RUN):
        raise TextError(
            f"{rest[0]!r} is no resolver: use {_CHOICES}, and quote a pattern that has spaces"
        )
    if resolver == RUN and not command:
        raise TextError(f"{RUN} needs a program")
    if resolver != RUN and command:
        raise TextError(f"{command[0]!r} follows {resolver}, which takes nothing; # starts a note")
    return Rule(pattern, resolver, tuple(command))


def format_rule(rule: Rule) -> str:
    """A line that parses to the same rule."""
    words = (rule.pattern, rule.resolver, *rule.command)
    return " ".join(w if re.fullmatch(r"[^\s'\"\\#]+", w) else shlex.quote(w) for w in words)


def rule_for(rules: list[Rule], path: bytes) -> Rule | None:
    """The first that matches. A pattern with a slash is for the path from the top of the mount."""
    whole = path.decode(errors="surrogateescape")
    for rule in rules:
        subject = whole if "/" in rule.pattern else whole.rpartition("/")[2]
        pattern = rule.pattern.lstrip("/") + ("*" if rule.pattern.endswith("/") else "")
        if fnmatchcase(subject, pattern):
            return None if rule.resolver == NONE else rule
    return None


def _words(line: str) -> list[str]:
    """As a shell would split it, except that any kind of space separates."""
    words = []
    for match in _WORD.finditer(line):
        word = match[0]
        if word.startswith("#"):
            break
        if unseen := _UNSEEN.search(word):
            raise TextError(f"remove the invisible character U+{ord(unseen[0]):04X}")
        if match[1]:
            raise TextError(f"the {word} at column {match.start() + 1} is not closed")
        if word[0] in _TYPOGRAPHIC_QUOTES:
            raise TextError(f'{word[0]} is a typographic quote: use "')
        words.append("".join(shlex.split(word)) if re.search(r"""['"\\]""", word) else word)
    return words

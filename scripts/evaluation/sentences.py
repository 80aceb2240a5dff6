"""The sentence patterns of MemoryAgentBench's facts and questions, with its own spelling."""

import re

_PATTERNS = {
    "author": ("The author of {} is {}.", "Who is the author of {}?"),
    "born_in": ("{} was born in the city of {}.", "Which city was {} born in?"),
    "broadcaster": (
        "The origianl broadcaster of {} is {}.",
        "Who is the original broadcaster of {}?",
    ),
    "capital": ("The capital of {} is {}.", "What is the capital of {}?"),
    "chair": ("The chairperson of {} is {}.", "Who is the chairperson of {}?"),
    "chief_executive": (
        "The chief executive officer of {} is {}.",
        "Who is the chief executive officer of {}?",
    ),
    "child": ("{}'s child is {}.", "Who is {}'s child?"),
    "citizenship": ("{} is a citizen of {}.", "What is the country of citizenship of {}?"),
    "coach": ("The head coach of {} is {}.", "Who is the head coach of {}?"),
    "continent": ("{} is located in the continent of {}.", "Which continent is {} located in?"),
    "created_in": ("{} was created in the country of {}.", "Which country was {} created in?"),
    "creator": ("{} was created by {}.", "Who was {} created by?"),
    "developer": ("{} was developed by {}.", "Who is the developer of {}?"),
    "died_in": ("{} died in the city of {}.", "Which city did {} die in?"),
    "director": ("The director of {} is {}.", "Who is the director of {}?"),
    "employer": ("{} is employed by {}.", "Who is the employer of {}?"),
    "famous_for": ("{} is famous for {}.", "What is {} famous for?"),
    "field": ("{} works in the field of {}.", "What kind of work does {} do?"),
    "founded_in": ("{} was founded in the city of {}.", "Where was {} founded?"),
    "founder": ("{} was founded by {}.", "Who founded {}?"),
    "genre": ("The type of music that {} plays is {}.", "What type of music does {} play?"),
    "head_of_government": (
        "The name of the current head of the {} government is {}.",
        "What is the name of the current head of the {} government?",
    ),
    "head_of_state": (
        "The name of the current head of state in {} is {}.",
        "What is the name of the current head of state in {}?",
    ),
    "headquarters": (
        "The headquarters of {} is located in the city of {}.",
        "Which city is the headquarter of {} located in?",
    ),
    "official_language": (
        "The official language of {} is {}.",
        "What is the official language of {}?",
    ),
    "original_language": (
        "The original language of {} is {}.",
        "What is the original language of {}?",
    ),
    "performer": ("{} was performed by {}.", "Who performed {}?"),
    "position": ("{} plays the position of {}.", "What position does {} play?"),
    "producer": ("The company that produced {} is {}.", "Which company is {} produced by?"),
    "religion": (
        "{} is affiliated with the religion of {}.",
        "Which religion is {} affiliated with?",
    ),
    "speaks": ("{} speaks the language of {}.", "What language does {} speak?"),
    "sport": ("{} is associated with the sport of {}.", "Which sport is {} associated with?"),
    "spouse": ("{} is married to {}.", "Who is {} married to?"),
    "university": (
        "The univeristy where {} was educated is {}.",
        "Which university was {} educated at?",
    ),
    "worked_in": ("{} worked in the city of {}.", "Which city did {} work in?"),
    "written_in": ("{} was written in the language of {}.", "Which language was {} written in?"),
    # Last, since it also fits many of the others.
    "office": ("The {} is {}.", "Who is the {}?"),
}
_COMPILED = {
    predicate: [re.compile("(.+?)".join(map(re.escape, text.split("{}")))) for text in pair]
    for predicate, pair in _PATTERNS.items()
}


def read(sentence: str) -> tuple[str, ...]:
    """The predicate, the subject and, unless the sentence is a question, the value."""
    for predicate, patterns in _COMPILED.items():
        for pattern in patterns:
            if match := pattern.fullmatch(sentence.strip()):
                return predicate, *match.groups()
    raise ValueError(f"no known pattern fits the sentence {sentence!r}")

"""The numbers that a design's sentences state. All that depends on the package's wording is here."""

import re

NUMBER = r"(?<![\w.])\d[\d,]*(?:\.\d+)?"
NOUNS = {
    "people": "people",
    "observations": "people",
    "measurements": "visits",
    "units of person-time": "person-time",
    "events": "events",
    "clusters": "clusters",
    "periods": "length",
    "visits": "length",
}
SENTENCES = {
    "recruited": r"The expected sample size (?:without early stopping )?is (.*?)\.(?: |$)",
    "analysed": r"The expected sample size after losses is (.*?)\.(?: |$)",
    "by the end": r"The expected number of events by the end is (.*?) \(under the alternative",
    "with stops": r"The expected sample size with early stopping is (.*?) \(under the alternative",
}


def value(text):
    return float(text.replace(",", ""))


def numbers(text):
    return set(map(value, re.findall(NUMBER, text)))


def numbers_of(noun, text):
    return {value(number) for number in re.findall(rf"({NUMBER}) {re.escape(noun)}\b", text)}


def amounts(text):
    """Of "120 people and 480 measurements", for example."""
    return {
        NOUNS[noun]: value(number) for number, noun in re.findall(rf"({NUMBER}) ({'|'.join(NOUNS)})\b", text)
    }


def totals(protocol):
    """The amounts in each of the `SENTENCES` that the protocol has."""
    found = {name: re.search(pattern, " ".join(protocol)) for name, pattern in SENTENCES.items()}
    nouns = {"by the end": " events"}
    return {name: amounts(match[1] + nouns.get(name, "")) for name, match in found.items() if match}


def clusters_by_arm(protocol, arms):
    allocation = protocol[0].split(". ")[1].partition(": ")[2].replace("on treatment", "on treated")
    found = {arm: re.search(rf"(?:^|, | and )({NUMBER}) on {arm}\b", allocation) for arm in arms}
    return {f"clusters on {arm}": value(match[1]) for arm, match in found.items() if match}


def answer(summary):
    """The value that a search's summary opens with, and its interval."""
    signed = rf"[-−]?{NUMBER}(?:e[-+]\d+)?|-?inf"
    first = re.sub(r"(\S+) \(which .*", r"\1 (95% Monte Carlo interval \1 to \1)", summary.splitlines()[0])
    first = re.sub(r"(\S+) or less", r"-inf to \1", first.replace("or more", "to inf"))
    match = re.search(rf"({signed}) \(95% Monte Carlo interval ({signed}) to ({signed})\)", first)
    return [value(each.replace("−", "-")) for each in match.groups()]

"""The site's table, put together from its queries as the dashboard tells Grafana to."""

import re
from collections import defaultdict

from tests.deploy.files import SITE

(PANEL,) = SITE["panels"]


def queries(**variables):
    """By refId. What is no variable stays, as `$1` does."""
    variables |= {each["name"]: each["current"]["value"] for each in SITE["templating"]["list"][1:]}
    return {
        target["refId"]: re.sub(r"\$(\w+)", lambda match: variables.get(match[1], match[0]), target["expr"])
        for target in PANEL["targets"]
    }


def table(stack, time, **variables):
    """By controller, and then by the column's heading: the number, or the word that stands for it."""
    merged = defaultdict(dict)
    for key, query in queries(**variables).items():
        found = stack.series(query, time)
        instances = [each["metric"]["instance"] for each in found]
        assert len(set(instances)) == len(instances), f"{key} would give a controller two rows"
        for instance, each in zip(instances, found, strict=True):
            merged[instance] |= each["metric"] | {f"Value #{key}": float(each["value"][1])}
    layout = PANEL["transformations"][1]["options"]
    headings, rows = layout["renameByName"], {}
    for row in merged.values():
        assert row.keys() - layout["excludeByName"].keys() == headings.keys()
        rows[row["controller"]] = {heading: _shown(heading, row[key]) for key, heading in headings.items()}
    return rows


def _shown(heading, value):
    words = {
        float(number): option["text"]
        for override in PANEL["fieldConfig"]["overrides"]
        for each in override["properties"]
        if override["matcher"]["options"] == heading and each["id"] == "mappings"
        for number, option in each["value"][0]["options"].items()
    }
    return words.get(value, value)

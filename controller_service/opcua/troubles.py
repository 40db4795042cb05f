"""What is amiss on a link that still works, as conditions."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from controller_service.opcua import quality
from controller_service.opcua.link import Link
from controller_service.opcua.server import Server
from controller_service.opcua.tags.wiring import Wiring
from controller_service.supervision.conditions import Condition

EXPIRY_NOTICE = timedelta(days=30)


def of_certificates(link: Link) -> Iterator[Condition]:
    soon = datetime.now(UTC) + EXPIRY_NOTICE
    if (ours := link.certificate_expiry) and ours < soon:
        yield Condition("certificate_expiring", detail=f"on {ours:%Y-%m-%d}")
    ends = [(each.url, each.certificate_expiry) for each in link.servers]
    if theirs := [f"{url} on {end:%Y-%m-%d}" for url, end in ends if end and end < soon]:
        yield Condition("server_certificate_expiring", detail=", ".join(theirs))


def of_last_read(link: Link) -> Iterator[Condition]:
    server, wiring = link.server, link.wiring
    for binding in wiring.measurements:
        result = server.results.get(binding.place)
        forced = (
            result is not None
            and quality.is_forced(result)
            and quality.is_good(result, binding.accept_uncertain)
        )
        if result is not None and forced and not binding.accept_forced:
            yield Condition("forced", binding.key, quality.status_text(result))

    by_variable: dict[str, list[str]] = {}
    for place, why in unusable(server, wiring).items():
        name = place.partition(".")[2].rpartition(".")[0]  # none for [opcua]
        by_variable.setdefault(name, []).append(f"{place}: {wiring.places[place].node} {why}")
    for name, details in by_variable.items():
        yield Condition("tag_unusable", name, "; ".join(details))

    problems = []
    for other in (each for each in link.servers if each is not server):
        lacking = [
            other.found.tags.get(place)
            for place in server.found.usable.keys() - other.found.usable.keys() - wiring.display
        ]
        if other.problem:
            problems.append(other.problem if other.url in other.problem else f"{other.url}: {other.problem}")
        elif tag := min(filter(None, lacking), default=None):
            problems.append(f"{other.url}: {tag.place}: {tag.node} {tag.problem}.")
    if problems:
        yield Condition("standby_lost", detail=" ".join(problems))


def unusable(server: Server, wiring: Wiring) -> dict[str, str]:
    """Why, by place."""
    found = {place: tag.problem for place, tag in server.found.tags.items() if tag.problem}
    for place, variable in server.found.usable.items():
        if variable.id in server.slow_reads and place in wiring.read:
            found[place] = "is too slow to read, or fails the whole request"
        elif variable.id in server.slow_writes and place in wiring.written:
            found[place] = "is too slow to write, or fails the whole request"
        elif (result := server.results.get(place)) and quality.name(result.StatusCode) == "BadNodeIdUnknown":
            found[place] = "is no longer on the server"
    return found

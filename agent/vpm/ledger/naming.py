"""A router is often tried before its domain has a name. Once it has one, so has its history."""

from msgspec.structs import replace

from vpm.ledger.pages import Entry, Page, decoded, raw
from vpm.verify.findings import UNNAMED

_REGION = f"domain {UNNAMED}"


def unnamed_hops(page: Page) -> list[int]:
    return [number for number, hop in page.hops.items() if hop.domain == UNNAMED]


def name_of(page: Page, hops: list[int]) -> str | None:
    """The one domain that these HOPs now have, of those that are left."""
    names = {page.hops[number].domain for number in hops if number in page.hops}
    return names.pop() if len(names) == 1 and not unnamed_hops(page) else None


def renamed(page: Page, name: str) -> Page:
    region = f"domain {name}"
    page.hops |= {number: replace(page.hops[number], domain=name) for number in unnamed_hops(page)}
    if region not in page.cases and (case := page.cases.pop(_REGION, None)):
        page.cases[region] = replace(case, domain=name)
    page.entries = [
        (replace(place, region=region), raw(replace(decoded(entry, Entry), domain=name)))
        if place.region == _REGION
        else (place, entry)
        for place, entry in page.entries
    ]
    page.accounts = [
        (replace(key, region=region) if key.region == _REGION else key, account)
        for key, account in page.accounts
    ]
    return page

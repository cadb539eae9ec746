"""Prints each domain's loss and delay, worst first: python worst_domain.py STORE STORE..."""

import sys

from vpm import api

stores = sys.argv[1:] or sys.exit(__doc__)
try:
    packets = sum(a.packets for each in api.read_receipts(stores[0]) for a in each.aggregates)
    findings = api.verify(stores)
except api.InputError as error:
    sys.exit(str(error))

print(f"the first HOP saw {packets} packets")
domains = [each for each in findings.domains if each.packets]
for each in sorted(domains, key=lambda each: each.lost / each.packets, reverse=True):
    standing = "verified" if each.verified else "its own word"
    median = each.delay_ms["0.5"].estimate
    delay = "unknown" if median is None else f"{median:.1f} ms"
    print(f"{each.domain} lost {each.lost} of {each.packets}, median delay {delay} ({standing})")
for found in findings.inconsistencies:
    print(f"HOPs {found.from_hop} and {found.to_hop} disagree: {found.message}")
sys.exit(findings.exit_status)

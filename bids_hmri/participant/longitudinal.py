"""What `--longitudinal` adds, once a person's sessions are finished one by one.

Their native maps and tissues stay. All that rests on a warp is made again, with that of their mean anatomy.
"""

from collections.abc import Mapping, Sequence

from bids_hmri.core.arrays import translation
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.spaces import find_template, needed_templates, parse_spaces
from bids_hmri.derivatives.templates import default_template
from bids_hmri.participant.finished import StoredHead, read_native_maps
from bids_hmri.participant.normalise import to_space
from bids_hmri.participant.regions import tabulate_atlases, tabulate_structures
from bids_hmri.participant.sessions import Person, join_sessions
from bids_hmri.participant.structures import relabel_structures
from bids_hmri.publishing.sessions import SessionPublisher, publish_midpoint
from bids_hmri.quality.cohort import supplied_map_gone
from bids_hmri.quality.journal import Journal
from bids_hmri.quality.sessions import not_one_head, review_session, shared_warp_failed
from bids_hmri.results.job import Normalisation
from bids_hmri.results.plan import STRUCTURES, Atlas
from bids_hmri.settings.schema import DEFAULT_TEMPLATE


def share_anatomy(
    members: Sequence[Member], atlases: Mapping[str, Atlas], stamp: str, journal: Journal
) -> None:
    """`atlases` are the user's, in template space. The `stamp` tells this midpoint from any other."""
    with journal.stage(f"the midpoint of {len(members)} scan(s)"):
        person = join_sessions(members)
    journal.warn(not_one_head(person.fits))
    outputs = [space for member in members for space in member.output_spaces]
    warps = {}
    with journal.stage("their shared warp"):
        for name in needed_templates(outputs, [DEFAULT_TEMPLATE, *(str(a.space) for a in atlases.values())]):
            template = find_template(name, members[0].root)
            shift = translation(default_template().centre - template.centre)
            warps[name] = person.warp_to(template, None if name == DEFAULT_TEMPLATE else shift)
            journal.warn(shared_warp_failed(warps[name]))
    publish_midpoint(
        members, person.head.tissues, person.head.lesions, person.head.known & ~person.head.marked
    )
    for number, member in enumerate(members):
        with journal.stage(f"{member.prefix} in template space"):
            own = {name: shared.moved(person.midpoint.poses[number]) for name, shared in warps.items()}
            _warp_session(person, number, own, atlases, stamp, journal)


def _warp_session(
    person: Person,
    number: int,
    warps: Mapping[str, Normalisation],
    atlases: Mapping[str, Atlas],
    stamp: str,
    journal: Journal,
) -> None:
    member, pose = person.members[number], person.midpoint.poses[number]
    head, native = StoredHead.read(member), list(read_native_maps(member))
    weights = head.weights(member.tissue_weights, person.head, pose)
    journal.warn(findings := review_session(person.fits[number]) + supplied_map_gone(member))
    with SessionPublisher(member, native[0]) as publish:
        publish.midpoint(pose, person.head.tissues)
        for space in parse_spaces(member.output_spaces):
            warp = warps[space.template]
            moved = to_space(space, warp, head.tissues, native, member.smoothing, weights, member.storage)
            publish.space(space, warp, moved)
        tables = tabulate_atlases(native, {n: a for n, a in atlases.items() if member.has_regions(n)}, warps)
        if member.path("dseg", seg=STRUCTURES).exists():
            structures = relabel_structures(
                member, head.lesions, native[0].region, warps[DEFAULT_TEMPLATE].warp
            )
            publish.structures(structures)
            tables.append(tabulate_structures(native, structures, weights))
        publish.finish(tables, person.fits, pose, warps, findings, stamp)

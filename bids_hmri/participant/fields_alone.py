"""The pipeline of a session that has field maps and no weighted images."""

from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.derivatives.steps import Steps
from bids_hmri.participant.receive import estimate_receive
from bids_hmri.participant.transmit import estimate_transmit
from bids_hmri.publishing.participant import Publisher
from bids_hmri.quality.fields import review_receive, review_transmit
from bids_hmri.quality.intensities import review_scales
from bids_hmri.quality.journal import Journal
from bids_hmri.quality.notes import note_small_object, note_transmit
from bids_hmri.results.plan import Job
from bids_hmri.settings.schema import Settings


def make_fields(job: Job, settings: Settings, journal: Journal, publish: Publisher) -> Metrics:
    """Each field stays on the grid of its own scan."""
    steps, summaries = Steps(), {}
    for plan in job.runs:
        for scan in plan.transmit.values():
            with journal.stage("transmit field"):
                transmit = estimate_transmit(scan, settings)
            journal.warn(review_transmit(transmit, job))
            journal.note(note_transmit(transmit) + note_small_object(transmit.scale))
            publish.transmit_alone(plan, transmit)
            steps, summaries[plan.prefix] = steps.updated(transmit_correction=scan.method), transmit.summary
        if plan.receive:
            with journal.stage("receive field"):
                receive = estimate_receive(plan.receive, settings, {})
            journal.warn(review_receive(receive, plan.receive) + review_scales((), receive, plan.receive))
            journal.note(note_small_object(receive.scale))
            publish.receive_alone(plan, receive)
            steps = steps.updated(receive_correction=plan.receive.method)
    return Metrics(motion_degradation_index={}, transmit=summaries, steps=steps, magnetic_field_strength=None)

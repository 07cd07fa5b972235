"""The link of a curve."""

from typing import TYPE_CHECKING, Any

import numpy as np

import ncsim
from ncsim.campaign.describing.curves import Job
from ncsim.catalog.demappers import DemapperSpec, most_users
from ncsim.catalog.importing import default_precision
from ncsim.support import InputError
from ncsim.support.loading import import_tensorflow

if TYPE_CHECKING:
    from ncsim.demappers.base import Demapper
    from ncsim.link.chain import Link


def build_link(job: Job, draw: int = 0) -> "Link":
    """Return the ``ncsim.Link`` of a curve. It holds the user's instances themselves, and new parts for the rest."""
    import_tensorflow()
    scenario, precision = job.info.scenario, job.info.scenario["precision"]
    channel = job.channel.build(job.correlations[draw], precision)
    if job.link is not None:
        link = job.link.instance
        if not isinstance(link.channel, ncsim.Channel):  # Its draws must follow the frames' seeds.
            if loss := link._loss_in_copies():
                raise InputError(f"a campaign copies a link to seed its {job.channel.label}, and {loss}")
            link = link.with_demapper(link.demapper)
            link.channel = channel
        return link
    frame = job.info.num_blocks, job.constellation.coherence_time
    told, extra_noise, model = job.assumed.told(job.channel, channel, job.correlations[draw], draw, frame)
    traffic, searcher = job.info.traffic, None
    if traffic is not None and job.searcher is not None and str(job.searcher) != "covariance":
        with default_precision(precision):
            searcher = job.searcher._construct(
                job.constellation, told, traffic.assumed(channel.independent_blocks)
            )
    return ncsim.Link(
        mapper=ncsim.Mapper(job.constellation, precision=precision),
        channel=channel,
        demapper=build_demapper(job, told, job.receiver, symbols=False, channel=model),
        code=job.code.build(precision),
        seed=scenario["seed"],
        num_passes=scenario["passes"],
        extrinsic_scale=job.info.settings["extrinsic_scale"],
        noise_error_db=job.assumed.noise_db,
        extra_noise=extra_noise,
        traffic=traffic,
        activity_detector=searcher,
        **{name: scenario[name] for name in ("frame_gains", "crc") if name in scenario},
    )


def build_demapper(
    job: Job, correlation: np.ndarray, spec: DemapperSpec, symbols: bool, channel: Any = None
) -> "Demapper":
    """Return a demapper for the curve's points, back end and precision."""
    arguments: dict[str, Any] = {name: job.info.scenario[name] for name in ("backend", "precision")}
    if symbols or not job.constellation.has_labels:
        arguments["output"] = "symbol"
    if not spec.is_soft:
        arguments["hard_out"] = True
    if job.info.traffic and not spec.is_custom:
        arguments["max_users"] = most_users(spec.name, job.constellation, correlation, spec.options)
    return spec.build(job.constellation, correlation, channel, **arguments)

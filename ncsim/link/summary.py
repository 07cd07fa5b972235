"""The table that ``Link.summary`` prints. Keras's own lists each layer once, and without shapes."""

from collections.abc import Mapping

from rich.console import Console
from rich.table import Table

from ncsim.catalog.framing import Framing


def chain_table(name: str, framing: Framing, num_rx_ant: int, parts: Mapping[str, object]) -> str:
    """Return the stages in the order that a frame passes them, with their output shapes."""
    num_users, _, time = framing.constellation.points.shape
    blocks, packet = framing.num_blocks, (num_users, max(framing.packet_bits))
    bits = framing.constellation.num_bits if packet[1] else 0
    stages: list[tuple[str, str, tuple[int | None, ...]]] = [
        ("source", "source", packet),
        ("encoder", "code", (num_users, framing.coded_bits)),
        ("interleaver", "interleaver", (num_users, blocks * bits)),
        ("mapper", "mapper", (blocks, num_users, time)),
        ("channel", "channel", (blocks, time, num_rx_ant)),
        ("activity detector", "activity_detector", (num_users,)),
        ("demapper", "demapper", (blocks, num_users, bits) if bits else (blocks, num_users)),
        ("deinterleaver", "interleaver", (num_users, framing.coded_bits)),
        ("decoder", "code", packet),
    ]
    table = Table("Stage", "Layer", "Output shape", title=f'Model: "{name}"')
    for stage, part, shape in stages:
        if parts[part] is not None:
            table.add_row(stage, type(parts[part]).__name__, str((None, *shape)))
    console = Console(force_jupyter=False, color_system=None)
    with console.capture() as text:
        console.print(table)
    return text.get()

"""`hwlink serve`: a virtual board."""

import signal

import click

from hwlink_base.errors import InputError


@click.command("serve")
@click.option("--pty", is_flag=True, help="Serve on a pseudo-terminal, like a serial port.")
@click.option("--tcp", metavar="HOST:PORT", help="Serve on a TCP port; port 0 picks a free one.")
@click.option(
    "--device", default="sim://", show_default=True, metavar="URL", help="The emulator to serve."
)
@click.option(
    "--faults",
    metavar="KIND=CHANCE,...",
    help="Damage the link, e.g. flip=1e-4,drop=1e-4,seed=3, or just: all. For each byte: flip, "
    "drop, repeat, stray. For each transfer: late, stall (lasting late_s and stall_s).",
)
@click.option("--baud", type=int, help="Carry bytes no faster than a UART at this rate.")
@click.option(
    "--latency-ms", type=float, default=0.0, help="Hold replies back, as a USB adapter does."
)
@click.option(
    "--protocol",
    type=click.IntRange(1, 2),
    default=2,
    show_default=True,
    help="The board to play. One of protocol 1 cannot unpack operands, sum codes or play patterns.",
)
def command(
    protocol: int,
    pty: bool,
    tcp: str | None,
    device: str,
    faults: str | None,
    baud: int | None,
    latency_ms: float,
) -> None:
    """Serve the emulator as a board, until Ctrl-C.

    The first line printed is the URL to connect to.
    """
    from hwlink.connection import open_backend
    from sim_backend import Emulator
    from sim_backend.board import Server, VirtualBoard

    if pty == (tcp is not None):
        raise InputError("say where to serve: either --pty or --tcp 127.0.0.1:0")
    if not device.lower().startswith("sim://"):
        raise InputError(f"only the emulator can be served, not {device}; use --device sim://")
    # Set for SIGINT too, which a shell's background jobs start out ignoring.
    stops = (signal.SIGINT, signal.SIGTERM)
    handlers = {each: signal.signal(each, signal.default_int_handler) for each in stops}
    try:
        emulator = open_backend(device)
        assert isinstance(emulator, Emulator)
        at = "pty" if tcp is None else tcp
        board = VirtualBoard.boot(emulator, protocol)
        server = Server(board, at, faults=faults, baud=baud, latency_ms=latency_ms)
        click.echo(server.url)
        click.echo(
            f"Serving {emulator.info.chip_id} with protocol {protocol}; Ctrl-C stops it.", err=True
        )
        try:
            server.run()
        finally:
            if counts := ", ".join(f"{n} {kind}" for kind, n in sorted(server.injected.items())):
                click.echo(f"Faults injected: {counts}.", err=True)
    except KeyboardInterrupt:
        pass
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)

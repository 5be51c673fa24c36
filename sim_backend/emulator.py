"""The emulator: a Backend whose arrays are a seeded model and whose clock is its own."""

import math
import threading
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.backend import BoardInfo
from firmware_protocol.codes import AdcCodes, InputCodes
from firmware_protocol.lowering import lowered
from firmware_protocol.operands import MAX_ENTRIES, LineMap, Operand
from firmware_protocol.operations import (
    ClearSums,
    MappedUpdate,
    Operation,
    Pattern,
    Product,
    ReadSums,
    Reset,
    SumProduct,
    Update,
    Wait,
)
from firmware_protocol.program import (
    Program,
    check_operation,
    check_program,
    lines_used,
    piece_of,
    vector_count,
)
from firmware_protocol.pulses import Words, coincidences
from firmware_protocol.sums import new_sums, read_sums, sums_of
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats, one_of, whole_number
from hwlink_base.errors import InputError
from hwlink_base.streams import MAX_SEED
from sim_backend import reference
from sim_backend.array import ArrayState
from sim_backend.cells import WEIGHT_BITS, Cells, draw_cells
from sim_backend.engine import Engine, Events, Pulses
from sim_backend.maps import draw_map
from sim_backend.profile import MAPS, Profile
from sim_backend.profile_file import load_profile

MAX_THREADS = 1024
MAX_LOWERED_CODES = 2**22
ALWAYS_WHOLE = 128  # vectors, which are within that on any array
_Spreads = deque[tuple[Operand, LineMap | None, InputCodes]]


class Emulator:
    """A chip drawn from `profile` by `seed`. The same operations always give the same codes.

    `profile` is a Profile, a shipped profile's name or a TOML file's path, and `seed` is from 0 to
    2**64 - 1. `engine` is "fast" or "reference", and `threads` defaults to NUMBA_NUM_THREADS or to
    all cores; neither changes a bit. A bad profile raises ProfileError, and any other bad argument
    InputError. Where `array` is optional it counts from 0, and defaults to the profile's.
    """

    def __init__(
        self,
        profile: Profile | PathLike = "capacitor",
        seed: int = 0,
        *,
        engine: str = "fast",
        threads: int | None = None,
    ) -> None:
        self.profile = profile if isinstance(profile, Profile) else load_profile(profile)
        self.seed = whole_number(seed, "seed", 0, MAX_SEED)
        self._info = self.profile.board_info(self.seed)
        self._is_fast = one_of(engine, "engine", ("fast", "reference")) == "fast"
        self._threads = (
            None if threads is None else whole_number(threads, "threads", 1, MAX_THREADS)
        )
        self._arrays: dict[int, ArrayState] = {}  # made on first use: a large one takes 90 MB
        self._clock_ns = 0
        self._last_update: Update | Pattern | None = None
        self._sums = new_sums(self._info)
        self._lock = threading.Lock()

    @property
    def info(self) -> BoardInfo:
        """What this chip's board would state."""
        return self._info

    @property
    def takes_protocol_2(self) -> bool:
        """True, unless a user's own `execute` would be given operations that it does not know."""
        return getattr(self.execute, "__func__", None) is Emulator.execute

    def run(self, program: Program) -> AdcCodes:
        """Return the ADC codes of `program`, flat; raise ProtocolError if it does not fit."""
        # Our own `execute` checks each operation, and once is enough.
        if not (
            self.takes_protocol_2 and isinstance(program, Program) and program.fits(self._info)
        ):
            check_program(program, self._info)
        return self.execute(program)

    def close(self) -> None:
        """Wait until no other thread works on this chip. It holds no port, and stays usable."""
        with self._lock:
            for state in self._arrays.values():
                state.engine.wait()

    def execute(self, operations: Iterable[Operation]) -> AdcCodes:
        """Run `operations` as one program, whether or not a board's memories would hold them.

        Return the ADC codes, flat. An operation that does not fit its array raises ProtocolError,
        and then none runs.
        """
        operations = tuple(operations)
        for operation in operations:
            check_operation(operation, self._info)  # the kernels check no index
        codes: list[AdcCodes] = [np.empty(0, np.int16)]
        spreads: _Spreads = deque(maxlen=4)
        with self._lock:
            sent_ns, received_ns = self._link_times_ns(operations)
            self.begin_program()
            self._clock_ns += sent_ns
            for operation in operations:
                match operation:
                    case MappedUpdate() | SumProduct():
                        self._run_lowered(operation, spreads)
                    case Update():
                        self._update(operation)
                    case Product():
                        codes.append(self._read(operation).ravel())
                    case ClearSums():
                        sums_of(self._sums, operation)[:] = 0
                    case ReadSums():
                        codes.append(read_sums(self._sums, operation))
                    case Pattern():
                        self._play(operation)
                    case _:
                        self.apply(operation)
            self._clock_ns += received_ns
        return np.concatenate(codes)

    def clear_sums(self) -> None:
        """Set every sum to 0, as a board does when a session begins. No time passes.

        @private Internal to hwlink.
        """
        with self._lock:
            self._sums = new_sums(self._info)

    def _update(self, update: Update) -> None:
        each_ns = self._info.update_time_ns(update.slots)
        engine, events = self._spend(update.array, len(update.u), each_ns)
        engine.update(update, events)
        self._last_update = update

    def _read(self, product: Product) -> AdcCodes:
        engine, events = self._spend(product.array, len(product.x), self._info.product_ns)
        return engine.read(product.x, product.outputs, product.transposed, events)

    def _run_lowered(self, operation: MappedUpdate | SumProduct, spreads: _Spreads) -> None:
        engine, count = self._array(operation.array).engine, vector_count(operation)

        def spread(operand: Operand, lines: LineMap | None, negate: bool) -> InputCodes:
            """Spread an operand, unless the last few operations did, as both polarities do."""
            codes = next((c for o, m, c in spreads if o is operand and m is lines), None)
            if codes is None:
                spreads.append((operand, lines, codes := engine.spread(operand, lines, False)))
            return -codes if negate else codes

        pieces: Iterable[MappedUpdate | SumProduct] = [operation]
        if count > ALWAYS_WHOLE:  # a few bytes on the board can stand for a great many codes
            # A piece of a one-hot operand has an entry for each vector of the whole.
            size = MAX_LOWERED_CODES // (sum(lines_used(operation)) + min(count, MAX_ENTRIES))
            pieces = (piece_of(operation, at, at + size) for at in range(0, count, size))
        for piece in pieces:
            plain = lowered(piece, spread if count <= ALWAYS_WHOLE else engine.spread)
            if isinstance(plain, Update):
                self._update(plain)
            else:
                assert isinstance(piece, SumProduct)
                engine.add_codes(self._sums, piece, self._read(plain), self._info.max_adc_code)

    def _play(self, pattern: Pattern) -> None:
        (rows, columns), (row_negative, column_negative) = pattern.trains(), pattern.negatives()
        pulses = Pulses(rows, row_negative, columns, column_negative)
        self.apply_pulses(pattern.array, pattern.slots, pulses)
        self._last_update = pattern

    # The array port, for a board that makes its own pulses, such as simulated gateware.

    def begin_program(self) -> None:
        """Let the stated gap between programs pass."""
        self._clock_ns += round(self.profile.program_gap_s * 1e9)

    def apply(self, operation: Reset | Wait) -> None:
        """Carry out one `operation`, a Reset or a Wait, within a program."""
        if isinstance(operation, Wait):
            self._clock_ns += int(operation.duration_ns)
        else:
            self._clock_ns += self._info.reset_ns
            self._array(operation.array).reset(operation.tag, self._clock_ns)

    def apply_pulses(self, array: int, slots: int, pulses: Pulses) -> None:
        """Drive the lines of `array` with the trains of `pulses`, of `slots` time slots each."""
        engine, events = self._spend(
            array, len(pulses.row_trains), self._info.update_time_ns(slots)
        )
        reference.pulse(engine.cells, engine.state, pulses, events)

    def convert(self, array: int, x: InputCodes, outputs: int, *, transposed: bool) -> AdcCodes:
        """Return both conversions (vectors x 2 x outputs) of products, before averaging.

        `array`, `x`, `outputs` and `transposed` are as in a `Product`, and are not checked.
        """
        engine, events = self._spend(array, len(x), self._info.product_ns)
        return reference.convert(engine.cells, engine.state, x, outputs, transposed, events)

    # For debugging and tests: what no real board can tell.

    @property
    def clock_s(self) -> float:
        """The emulated time since power-up, in seconds."""
        return self._clock_ns * 1e-9

    def true_weights(self, array: int | None = None) -> Floats:
        """Return the weights of `array` now, in fractions of full scale, with any write noise."""
        with self._lock:
            weights = self._array(self._index(array)).weights_at(self._clock_ns)
        return weights.astype(np.float64) * 2.0**-WEIGHT_BITS

    def true_map(self, key: str, array: int | None = None) -> Floats:
        """Return a property of each cell or line of `array`, by its `key` in a profile's `maps`.

        It has that map's unit. An unknown key raises InputError.
        """
        return draw_map(self.profile, self.seed, self._index(array), one_of(key, "key", MAPS))

    def last_trains(self) -> tuple[Words, Words]:
        """Return the last update's row and column trains (updates x lines), or raise InputError."""
        if self._last_update is None:
            raise InputError("there are no pulse trains yet; run an update first")
        return self._last_update.trains()

    def last_coincidences(self) -> NDArray[np.uint8]:
        """Return the last update's coincidences (updates x rows x columns), or raise InputError."""
        return coincidences(*self.last_trains())

    def _link_times_ns(self, operations: tuple[Operation, ...]) -> tuple[int, int]:
        """Return how long the link takes to bring a program, and to take its codes away."""
        speed = self.profile.link_bytes_per_s
        if speed == math.inf:
            return 0, 0
        program = Program(operations)
        # Operands are told apart by content, which is the same on both sides of any transport.
        stored = [each.tobytes() for each in program.operands]
        sent = program.memory_bytes - sum(map(len, stored)) + sum(map(len, set(stored)))
        return round(sent * 1e9 / speed), round(2 * program.result_codes * 1e9 / speed)

    def _new_engine(self, cells: Cells) -> Engine:
        if self._is_fast:
            import numba  # takes a while to load

            if not numba.config.DISABLE_JIT:  # vector code has no interpreted form
                from sim_backend.kernels import FastEngine

                return FastEngine(cells, self._threads)
        return reference.ReferenceEngine(cells)

    def _index(self, array: int | None) -> int:
        if array is None:
            return self._info.default_array
        return whole_number(array, "array", 0, len(self._info.arrays) - 1)

    def _array(self, index: int) -> ArrayState:
        if index not in self._arrays:
            engine = self._new_engine(draw_cells(self.profile, self.seed, index))
            self._arrays[index] = ArrayState(engine, self.seed, index)
        return self._arrays[index]

    def _spend(self, array: int, count: int, each_ns: int) -> tuple[Engine, Events]:
        state = self._array(array)
        events = state.events(self._clock_ns, count, each_ns)
        self._clock_ns += count * each_ns
        return state.engine, events

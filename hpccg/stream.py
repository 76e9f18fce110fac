"""A stream of frames, live or from a file: its observers, its checkpoints and its stops."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from hpccg.errors import HpccgError, InputError, Stopped, whole
from hpccg.forces.facts import force_facts
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.checkpoint.facts import plain, require_same
from hpccg.io.checkpoint.file import FORMAT_VERSION, Saved
from hpccg.mapping.base import Mapping
from hpccg.observe.base import Observer, show
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.parallel.stop import catching_signals
from hpccg.system.system import System

T = TypeVar("T")
Watcher = TypeVar("Watcher", bound=Observer)

ROLL_CALL_SECONDS = 2.0
FIRST_FORMAT = "first format"  # the name under which a job remembers the version of the checkpoint that it began with


@dataclass
class Watch:
    observer: Observer
    every: int
    mapping: Mapping | None
    seen: int | None = None  # the step of the last frame that it took
    active: bool = True

    def facts(self) -> dict[str, Any] | None:
        settings = self.observer.settings()
        if settings is None:
            return None
        return plain(settings | {"every": self.every, "mapping": self.mapping and self.mapping.settings()})


def free_key(name: str, taken: Container[str]) -> str:
    """Observers with equal names are told apart by primes, in the order in which they were added."""
    while name in taken:
        name += "'"
    return name


class _Follower(Observer):
    """Keeps up a mapping whose sites have a path of their own, and puts that in the checkpoint."""

    def __init__(self, mapping: Mapping) -> None:
        self.mapping = mapping

    def name(self) -> str:
        return "mapping"

    def observe(self, frame: System) -> None:
        self.mapping.follow(frame)

    def settings(self) -> dict[str, Any]:
        return self.mapping.settings()

    def state(self) -> dict[str, Any]:
        return self.mapping.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.mapping.restore(state)


class Stream:
    """What a `Simulation` and a `Trajectory` share. Every method is collective."""

    system: System

    def __init__(self, comm: Comm, checkpoint: Checkpoint | None) -> None:
        self.comm, self.checkpoint = comm, checkpoint
        self._watches: dict[str, Watch] = {}
        self._unclaimed: dict[str, Any] = {}  # the saved states of observers that have not been added again
        self._remembered: dict[str, Any] = {}
        self._followers: dict[Mapping, _Follower] = {}

    def _open_checkpoint(self, kind: str) -> Saved | None:
        saved = self.checkpoint.open(self.comm) if self.checkpoint else None
        self._kind = kind
        if saved:
            self._require_same({"the source of frames": saved.state["kind"]}, {"the source of frames": kind})
            self._unclaimed, self._remembered = saved.state["observers"], saved.state["remembered"]
        self._remembered.setdefault(FIRST_FORMAT, saved.version if saved else FORMAT_VERSION)
        return saved

    def _require_same(self, saved: dict[str, Any], current: dict[str, Any]) -> None:
        require_same(self.checkpoint and self.checkpoint.path, saved, current)

    def observe(self, observer: Watcher, every: int = 1, *, mapping: Mapping | None = None) -> Watcher:
        """Give `observer` a frame every so many steps, or with `mapping` that frame's sites. Returns the observer.

        At a restart the observer gets back the state that it had.
        """
        if any(watch.observer is observer for watch in self._watches.values()):
            raise InputError(f"this {observer.name()} has been added before. Make a new one.")
        if mapping:
            self.follow(mapping)
        key = free_key(observer.name(), self._watches)
        watch = Watch(observer, whole("every", every), mapping)
        if saved := self._unclaimed.get(key):
            if "facts" in saved:  # a migrated observer may have none
                self._require_same({key: saved["facts"]}, {key: watch.facts()})
            self._require_same(saved.get("forces", {}), force_facts(observer.known_forces()))
            observer.restore(saved["state"])
            watch.seen = saved["seen"]
            del self._unclaimed[key]
        self._watches[key], observer.key = watch, key
        return observer

    def follow(self, mapping: Mapping) -> None:
        """Keep Voronoi sites moving with the particles from now on. Observing them does so too."""
        if mapping.follows_every and mapping not in self._followers:
            self._followers[mapping] = self.observe(_Follower(mapping), mapping.follows_every)

    def unobserve(self, observer: Observer) -> None:
        """Give `observer` no more frames. What it has learnt stays in the checkpoint."""
        for watch in self._watches.values():
            watch.active &= watch.observer is not observer
        observer.finish()

    def forget(self, observer: Observer) -> None:
        """Give `observer` no more frames, and leave it out of the checkpoint."""
        self._watches.pop(observer.key, None)

    def remember(self, name: str, choose: Callable[[], T]) -> T:
        """`choose()`, or at a restart what it gave the first time. For plain values that depend on the state."""
        if name not in self._remembered:
            self._remembered[name] = plain(choose())
        return self._remembered[name]

    def _active(self) -> list[Watch]:
        return [watch for watch in self._watches.values() if watch.active]

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Open the observers for a stretch of frames, and close them however it ends."""
        with ExitStack() as stack:
            if self.checkpoint:
                stack.enter_context(catching_signals())
            try:
                for watch in self._active():
                    watch.observer.start(self.comm, bool(self.checkpoint and self.checkpoint.restart))
                yield
            except (Exception, KeyboardInterrupt):
                if self.comm.all_arrive(ROLL_CALL_SECONDS):  # closing is collective, so a lone failure must skip it
                    with suppress(HpccgError):
                        self._pause()
                raise
            self._pause()

    def _pause(self) -> None:
        for watch in self._active():
            watch.observer.pause()

    def _show(self, is_due: Callable[[Watch], bool]) -> None:
        """Give the current frame to the observers that are due. Each mapping is applied once."""
        frames: dict[Mapping | None, System] = {None: self.system}
        due = list(filter(is_due, self._active()))
        for watch in due:
            followed = watch.observer.mapping if isinstance(watch.observer, _Follower) else None
            if followed and watch.seen is None:
                followed.begin(self.system)
            if watch.mapping and watch.mapping not in frames:
                frames[watch.mapping] = watch.mapping(self.system)
            if not followed or all(each.mapping is not followed for each in due):  # to map a frame is to follow it
                show(watch.observer, frames[watch.mapping])
            watch.seen = self.system.step

    def _save(self, state: dict[str, Any]) -> None:
        assert self.checkpoint
        observers = {
            key: {
                "facts": watch.facts(),
                "forces": force_facts(watch.observer.known_forces()),
                "seen": watch.seen,
                "state": watch.observer.state(),
            }
            for key, watch in self._watches.items()
        }
        shared = {"kind": self._kind, "observers": self._unclaimed | observers, "remembered": self._remembered}
        self.checkpoint.write(self.system, state | shared)

    def _stop(self) -> Stopped:
        """The exception that ends a run whose checkpoint has just been written."""
        assert self.checkpoint
        self._pause()
        self.checkpoint.stop_requested.clear()
        log.warning(
            "stopped early at step %d, with the checkpoint %s. Go on with --restart.",
            self.system.step,
            self.checkpoint.path,
        )
        return Stopped()


def first_format(stream: Stream) -> int:
    """The format version of the checkpoint that the stream's job began with. Its defaults hold until the job ends."""
    return stream._remembered[FIRST_FORMAT]


def remembered(stream: Stream, name: str) -> Any:
    """What `stream.remember` holds under this name, or None."""
    return stream._remembered.get(name)


def remember_together(streams: Sequence[Stream], name: str, choose: Callable[[], T]) -> T:
    """`Stream.remember` for several streams, any of which may have written the latest checkpoint."""
    known = [stream._remembered[name] for stream in streams if name in stream._remembered]
    value = known[0] if known else plain(choose())
    for stream in streams:
        stream._remembered[name] = value
    return value


def saved_observers(stream: Stream) -> dict[str, Any]:
    """The checkpoint's entries for the observers that have not been added again, which a migration may rewrite."""
    return stream._unclaimed


def taken_keys(stream: Stream) -> Container[str]:
    return stream._watches

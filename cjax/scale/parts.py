"""`Parts`: histories in many files. Process 0 runs the method, and all add their shares' terms."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import CjaxWarning, DataError, ModelError, whole_number
from .._files import PathLike, writing
from ..data import Histories, read
from ..inference.overall import Divided, Overall
from ..inference.results import Result
from ..likelihood.plan import Plan
from ..likelihood.summed import PlanOfParts, Request
from ..models import Model
from ..models.design import Design
from ..storage.messages import pack, unpack
from .cluster import Cluster, ClusterError, joined
from .digest import sample_of, together
from .share import Share

_ERRORS = {kind.__name__: kind for kind in (DataError, ModelError)}


class Parts(Divided):
    """Histories in several files, which `fit` and `sample` take in place of `Histories`.

    After `cjax.connect`, the files are dealt to the processes in turn, and each reads only its own.

    Args:
        files: Paths, or functions that return `Histories`. Each must fit in memory.
        stream: Keep the planned blocks on disk, and read them for each gradient. True uses the
            system's temporary folder; or name a folder.
        sample: The rows from which the model's columns, the default priors and the starts are
            chosen. The likelihood always uses every row.
        options: Those of `cjax.read`, for every file.
    """

    def __init__(
        self,
        files: Iterable[PathLike | Callable[[], Histories]],
        *,
        stream: bool | PathLike = False,
        sample: int = 20_000,
        **options: Any,
    ) -> None:
        if isinstance(files, str | os.PathLike) or not (listed := list(files)):
            raise DataError(
                "Parts takes a list of files, as in sorted(Path('data').glob('*.csv'))."
            )
        paths = [Path(x).resolve() for x in listed if not callable(x)]
        if len(set(paths)) < len(paths):
            raise DataError(f"{max(paths, key=paths.count)} is listed twice. List each file once.")
        self._files, self._stream, self._options = listed, stream, options
        self._sample = whole_number("sample", sample)

    def __repr__(self) -> str:
        return f"Parts({len(self._files):,} files)"

    def _read(self, k: int) -> Histories:
        file = self._files[k]
        data = file() if callable(file) else read(file, **self._options)
        if not isinstance(data, Histories):
            raise DataError(f"Part {k + 1} is a {type(data).__name__}. Return Histories.")
        return data

    def _run(self, model: Model, nodes: int | None, method: Callable[[Plan], Result]) -> Overall:
        if not isinstance(model, Model):
            raise ModelError("Give a model such as cjax.CJS() first, then the data.")
        with joined() as cluster, ExitStack() as stack:
            team, folder = _Team(cluster), None
            if self._stream is not False:
                place = tempfile.gettempdir() if self._stream is True else self._stream
                with writing(Path(place)):
                    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=place)))
            try:
                share = self._share(model, nodes, team, folder)
                return team.lead(share, method) if cluster.rank == 0 else team.serve(share)
            except BaseException as error:
                team.fail(error)
                raise

    def _share(self, model: Model, nodes: int | None, team: "_Team", folder: Path | None) -> Share:
        n, cluster = len(self._files), team.cluster
        own, used = (
            range(cluster.rank, n, cluster.size),
            {x for s in model._steps for x in s.variables},
        )
        size = -(-self._sample // n)
        samples = team.gathered({k: sample_of(self._read(k), used, size, k) for k in own})
        ordered = sorted((item for each in samples for item in each.items()), key=lambda x: x[0])
        if [k for k, _ in ordered] != list(range(n)):
            raise DataError("The processes were given different files. Give all the same list.")
        design = Design.of(model, together([data for _, data in ordered]), nodes=nodes)
        if design.explicit:
            raise ModelError(
                "A pedigree, or more effects than quadrature bears, needs all the animals at once. "
                "Give them as one Histories."
            )
        if len(set(team.gathered(design.names))) > 1:
            raise ModelError("The processes were given different models. Run one script in all.")
        share = Share(design, folder)
        for k in own:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CjaxWarning)  # The first reading gave them.
                data = self._read(k)
            try:
                share.add(data)
            except ModelError as error:
                raise ModelError(
                    f"{error} If the parts do hold it, raise Parts(sample=)."
                ) from None
        return share


class _Team:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.design = cluster, None
        self.peers = range(1, cluster.size) if cluster.rank == 0 else range(1)

    def tell(self, kind: str, content: Any) -> None:
        message = pack([kind, content]) if self.peers else b""
        for peer in self.peers:
            self.cluster.send(peer, message)

    def hear(self, peer: int) -> tuple[str, Any]:
        kind, content = unpack(self.cluster.receive(peer), self.design)
        if kind == "error":
            raise _ERRORS.get(content[0], ClusterError)(f"In process {peer}: {content[1]}")
        return kind, content

    def fail(self, error: BaseException) -> None:
        with suppress(ClusterError):
            self.tell("error", [type(error).__name__, str(error) or type(error).__name__])

    def gathered(self, own: Any) -> list[Any]:
        """What every process gave, in every process."""
        if self.cluster.rank:
            self.tell("own", own)
            return self.hear(0)[1]
        self.tell("all", found := [own, *(self.hear(peer)[1] for peer in self.peers)])
        return found

    def lead(self, share: Share, method: Callable[[Plan], Result]) -> Overall:
        def ask(request: Request) -> np.ndarray:
            self.tell("request", list(request))
            with np.errstate(invalid="ignore"):
                return sum((self.hear(peer)[1] for peer in self.peers), share(request))

        releases, plan = sum(self.gathered(share.releases)), Plan.of(share.design)
        whole = PlanOfParts(plan.design, plan.merged, plan.rows, plan.counts, ask=ask)
        result = Overall(method(whole), releases)
        self.tell("result", result)
        return result

    def serve(self, share: Share) -> Overall:
        self.design = share.design  # type: ignore[assignment]
        self.gathered(share.releases)
        while (message := self.hear(0))[0] == "request":
            self.tell("answer", share(Request(*message[1])))
        return message[1]

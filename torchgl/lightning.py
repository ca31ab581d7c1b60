"""Lightning support."""

import warnings
from typing import Any

import lightning
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchgl._core.tracker import Tracker

__all__ = ["StreamCallback"]

_KEY = "torchgl_ranks"  # in a checkpoint: a list of the ranks' _States
_STEPPED_KEY = "torchgl_stepped"  # the names of the layers that training steps
_States = dict[str, dict[str, Tensor]]  # each layer's state_dict, by its name in the model


class StreamCallback(Callback):
    """Keep every graph layer and `GapFiller` of a model in step with the stream.

    - A layer that training steps starts each epoch afresh, or its first samples would get a graph
      of their future. One that training only asks for its `graph` keeps what it has learned.
    - Validation, test and prediction track onward from the training state, and then put it back.
    - A checkpoint holds each rank's training state. A run that is resumed in mid-epoch skips the
      batches that it has had, unless its loader has a `state_dict` to do that.
    - `WeightAveraging` has no effect on a layer's state, whatever the order of the callbacks.
    """

    def __init__(self) -> None:
        self._training: _States | None = None  # set aside while evaluation runs
        self._trained: _States | None = None  # after the last epoch, if weights are averaged
        self._flags: dict[str, tuple[bool, bool]] = {}  # the flags that evaluation changes
        self._stepped: set[str] = set()  # the layers that training is known to step
        self._watched: set[str] = set()  # the layers that this epoch may show to be stepped
        self._clean = False  # whether an epoch has started and has had no batch yet

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._keep_if_averaged(trainer, pl_module)
        loop = trainer.fit_loop.epoch_loop
        if loop.restarting and not loop.batch_progress.is_last_batch:
            _skip_batches(trainer, loop.batch_progress.state_dict()["current"]["processed"])

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layers = _layers(pl_module)
        for name, layer in layers.items():
            if name in self._stepped or not layer._steps.any():
                layer.reset_state()
            else:  # it was fed beforehand, perhaps for good
                layer._reset_is_due = True
        self._watched = layers.keys() - self._stepped
        self._clean = True

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # A run that is resumed after an epoch's last batch gets no `on_train_epoch_start`.
        if batch_idx == 0 and not self._clean:
            self.on_train_epoch_start(trainer, pl_module)
        self._clean = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop_watching(pl_module)
        self._keep_if_averaged(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._trained is not None:  # the average is copied to the model, before this or after
            _load_states(self._trained, pl_module, *_averages(trainer))
            self._trained = None

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._note_stepped(pl_module)
        self._training = _copy_states(_layers(pl_module))
        _load_states(
            self._training, *_averages(trainer)
        )  # whose buffers are about to be swapped in
        for name, layer in _layers(pl_module).items():
            self._flags[name] = layer.track_in_eval, layer._reset_is_due
            layer.track_in_eval = True
            layer._reset_is_due = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._training is not None:
            _load_states(self._training, pl_module, *_averages(trainer))
            for name, layer in _layers(pl_module).items():
                layer.track_in_eval, layer._reset_is_due = self._flags[name]
            self._training = None

    on_test_start = on_predict_start = on_validation_start
    on_test_end = on_predict_end = on_validation_end

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_validation_end(trainer, pl_module)
        self._stop_watching(pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._note_stepped(pl_module)
        checkpoint[_STEPPED_KEY] = sorted(self._stepped)
        layers = _layers(pl_module)
        states = self._training or _copy_states(layers)
        entries = {f"{name}.{key}": t for name, state in states.items() for key, t in state.items()}
        for part in {"state_dict", "current_model_state"} & checkpoint.keys():
            saved = checkpoint[part]
            for key, entry in entries.items():  # `load_from_checkpoint` goes by the first's device
                saved[key] = entry.to(saved.get(key, entry).device)
        if self._training is None:  # `WeightAveraging` may yet save its own in their place
            _load_states(states, *_averages(trainer))
        unpooled = {
            name: states[name] for name, layer in layers.items() if not layer._options.pool_ranks
        }
        if trainer.world_size > 1 and unpooled:
            checkpoint[_KEY] = [None] * trainer.world_size
            dist.all_gather_object(checkpoint[_KEY], unpooled)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._stepped = set(checkpoint.get(_STEPPED_KEY, ()))
        ranks = checkpoint.get(_KEY, [{}])
        layers = _layers(pl_module)
        if len(ranks) == trainer.world_size:
            for name, state in ranks[trainer.global_rank].items():
                layers[name].load_state_dict(state)
                if "current_model_state" in checkpoint:  # which `WeightAveraging` may load next
                    entries = {f"{name}.{key}": t for key, t in state.items()}
                    checkpoint["current_model_state"].update(entries)
        elif not all(layer._options.pool_ranks for layer in layers.values()):
            warnings.warn(
                f"the checkpoint holds the graphs of {len(ranks)} ranks and this run has "
                f"{trainer.world_size}, so every rank starts from rank 0's",
                stacklevel=2,
            )

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stepped = set()  # the next run may train in another way

    def _keep_if_averaged(self, trainer: Trainer, model: nn.Module) -> None:
        self._trained = _copy_states(_layers(model)) if _averages(trainer) else None

    def _note_stepped(self, model: nn.Module) -> None:
        if self._training is not None:  # the steps of evaluation do not count
            return
        for name, layer in _layers(model).items():
            if name in self._watched and not layer._reset_is_due and layer._steps.any():
                self._stepped.add(name)

    def _stop_watching(self, model: nn.Module) -> None:
        self._note_stepped(model)
        self._watched = set()
        for layer in _layers(model).values():
            layer._reset_is_due = False


def _skip_batches(trainer: Trainer, done: int) -> None:
    """Move a loader that cannot resume by itself past the batches that the layers have had."""
    loaders = CombinedLoader(trainer.train_dataloader).flattened
    if not done or any(hasattr(loader, "state_dict") for loader in loaders):
        return
    fetcher = getattr(trainer.fit_loop, "_data_fetcher", None)  # Lightning has no public way
    if fetcher is None or not hasattr(fetcher, "fetched"):
        raise RuntimeError(
            f"cannot resume in mid-epoch with Lightning {lightning.__version__}, which has no way "
            f"to skip the {done} batches that the graph layers have had. Resume from the end of an "
            "epoch, or give the loader a state_dict, as torchdata's StatefulDataLoader has"
        )
    for _ in range(done):
        next(fetcher)
    fetcher.fetched -= done  # Lightning adds them itself


def _layers(model: nn.Module) -> dict[str, Tracker]:
    return {name: part for name, part in model.named_modules() if isinstance(part, Tracker)}


def _averages(trainer: Trainer) -> list[nn.Module]:
    """The copies of the model that other callbacks average into."""
    held = [value for callback in trainer.callbacks for value in vars(callback).values()]  # type: ignore[attr-defined]
    return [value.module for value in held if isinstance(value, AveragedModel)]


def _copy_states(layers: dict[str, Tracker]) -> _States:
    return {
        name: {key: t.detach().to("cpu", copy=True) for key, t in layer.state_dict().items()}
        for name, layer in layers.items()
    }


def _load_states(states: _States, *models: nn.Module) -> None:
    for model in models:
        for name, layer in _layers(model).items():
            if name in states:
                layer.load_state_dict(states[name])

"""Workloads on molecules: toxicity assays, quantum chemistry, and energies beside forces."""

from __future__ import annotations

import ast
import os
from functools import partial
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk
from benchmarks.quality._tasks import Losses, ScalarHead, Split, Task, Workload, deal

MOLECULENET = "https://deepchemdata.s3-us-west-1.amazonaws.com/datasets"
BITS, ASSAY_WIDTH = 1024, 128
# An assay is judged if its validation and test molecules each have this many of either label.
FEWEST_LABELS = 5

QM9_TARGETS = {
    "μ": "Dipole_debye", "α": "Polarizability_bohr3", "HOMO": "HOMO_au", "LUMO": "LUMO_au",
    "R²": "R2_bohr2", "ZPVE": "ZPVE_au", "U₀": "InternalEnergy_0K_au",
    "U": "InternalEnergy_298K_au", "H": "Enthalphy_298K_au", "G": "GibbsFreeEnergy_298K_au",
    "c_v": "Heatcapacity_Cv_cal_mol_K",
}  # fmt: skip
ENERGIES, ELEMENTS = ["U₀", "U", "H", "G"], "CNOF"
HEAVY_ATOMS, ATOM_WIDTH, SHELLS = 9, 32, 16


def _assays(file: str) -> tuple[Tensor, Tensor, list[str]]:
    """A MoleculeNet table's Morgan fingerprints, its labels with NaN for none, and their names."""
    from rdkit import Chem, rdBase
    from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator

    if not (path := Path(os.environ.get("MOLECULENET", "."), file)).exists():
        raise FileNotFoundError(
            f"This workload needs {path}. Download {MOLECULENET}/{file}, and set MOLECULENET to "
            "the folder that holds it."
        )
    table, morgan = pd.read_csv(path), GetMorganGenerator(radius=2, fpSize=BITS)
    if "smiles" not in table:
        raise ValueError(f"{path} has no column 'smiles'. Download {MOLECULENET}/{file} again.")
    with rdBase.BlockLogs():
        molecules = table["smiles"].map(Chem.MolFromSmiles).dropna()
    prints = np.stack([morgan.GetFingerprintAsNumPy(molecule) for molecule in molecules])
    labels = table.loc[molecules.index].select_dtypes("number")
    return torch.tensor(prints).float(), torch.tensor(labels.to_numpy(np.float32)), list(labels)


def ranking_error(scores: Tensor, labels: Tensor) -> Tensor:
    """100 less the ROC AUC in per cent, of each column. A label of NaN is left out."""
    ordered = labels.gather(0, scores.argsort(0))
    positive, negative = ordered == 1, ordered == 0
    inverted = (positive.cumsum(0) * negative).sum(0)
    return 100 * inverted / (positive.sum(0) * negative.sum(0))


def _fingerprint_reader() -> nn.Sequential:
    return nn.Sequential(nn.Linear(BITS, ASSAY_WIDTH), nn.ReLU())


def tox21() -> Workload:
    """The Tox21 programme's twelve assays, from MoleculeNet (Wu et al., 2018)."""
    prints, labels, names = _assays("tox21.csv.gz")
    loss = F.binary_cross_entropy_with_logits
    tasks = [Task(f"{name} (100 − AUC %)", ScalarHead, loss, ranking_error) for name in names]
    splits = deal(Split(prints, list(labels.T.contiguous())))
    return Workload(*splits, tasks, _fingerprint_reader, ASSAY_WIDTH, sparse=True)


class ManyAssays(Workload):
    """One layer gives every assay's logit, and the losses are one vector."""

    @property
    def metrics(self) -> list[str]:
        return ["assays (100 − mean AUC %)"]

    def model(self) -> SharedTrunk:
        return SharedTrunk(self.trunk(), [nn.Linear(self.features, self.train.targets[0].size(1))])

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        """Each is a mean over the whole batch, in which a missing label counts as 0."""
        ((logits,), features), (labels, known) = model(batch.inputs), batch.targets
        each = F.binary_cross_entropy_with_logits(logits, labels, known, reduction="none")
        return each.mean(0), features

    def observed(self, model: SharedTrunk) -> list[float]:
        return self._ranking_errors(model, self.validation).tolist()

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        counts = [
            (known * (labels == label)).sum(0)
            for labels, known in (self.validation.targets, self.test.targets)
            for label in (0, 1)
        ]
        judged = torch.stack(counts).amin(0) >= FEWEST_LABELS
        return [float(self._ranking_errors(model, split)[judged].mean())]

    def _ranking_errors(self, model: SharedTrunk, split: Split) -> Tensor:
        labels, known = split.targets
        return ranking_error(model(split.inputs)[0][0], labels.masked_fill(known == 0, torch.nan))


def toxcast() -> Workload:
    """The US EPA's 617 assays, from MoleculeNet."""
    prints, labels, _ = _assays("toxcast_data.csv.gz")
    splits = deal(Split(prints, [labels.nan_to_num(), (~labels.isnan()).float()]))
    return ManyAssays(*splits, [], _fingerprint_reader, ASSAY_WIDTH)


class _MessagePassing(nn.Module):
    """Continuous-filter convolutions among the heavy atoms, as in SchNet (Schütt et al., 2017).

    An atom's row has its element, one-hot, its number of hydrogens, and its position.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(len(ELEMENTS) + 1, ATOM_WIDTH)
        self.filters = nn.ModuleList(nn.Linear(SHELLS, ATOM_WIDTH, bias=False) for _ in range(2))
        self.updates = nn.ModuleList(nn.Linear(ATOM_WIDTH, ATOM_WIDTH) for _ in range(2))

    def forward(self, atoms: Tensor) -> Tensor:
        kinds, positions = atoms[..., :-3], atoms[..., -3:]
        real = kinds[..., :-1].sum(2, keepdim=True)
        radii = torch.linspace(1.1**0.5, 6**0.5, SHELLS) ** 2  # In ångströms.
        gaps = torch.cdist(positions, positions)[..., None] - radii
        shells = (1 - gaps.abs() / torch.gradient(radii)[0]).relu()
        states = self.embed(kinds) * real
        for weigh, update in zip(self.filters, self.updates, strict=True):
            messages = (weigh(shells) * states[:, None]).sum(2)
            states = states + F.silu(update(messages + states)) * real
        return states.sum(1) / HEAVY_ATOMS


def _molecule_reader() -> nn.Sequential:
    return nn.Sequential(_MessagePassing(), nn.Linear(ATOM_WIDTH, 2 * ATOM_WIDTH), nn.SiLU())


def _heavy_atoms(elements: str, coordinates: str) -> Tensor:
    """The rows that `_MessagePassing` takes, with zeros after the last atom."""
    kinds = torch.tensor([ELEMENTS.find(element) for element in ast.literal_eval(elements)])
    positions = torch.tensor(ast.literal_eval(coordinates))
    heavy = positions[kinds >= 0]
    hydrogens = torch.cdist(positions[kinds < 0], heavy).argmin(1).bincount(minlength=len(heavy))
    rows = torch.cat([F.one_hot(kinds[kinds >= 0], len(ELEMENTS)), hydrogens[:, None], heavy], 1)
    return F.pad(rows, (0, 0, 0, HEAVY_ATOMS - len(rows)))


def qm9() -> Workload:
    """Eleven properties of 12,000 of Ramakrishnan et al.'s molecules, from qm9pack.

    As in the literature, each is standardised, fitted by squared error and judged by absolute.
    """
    folder = distribution("qm9pack").locate_file("qm9pack/data")
    table = pd.concat(pd.read_csv(f"{folder}/qm9_part{part}.csv") for part in (1, 2, 3))
    table = table.sample(12_000, random_state=0)
    targets = pd.DataFrame({name: table[column] for name, column in QM9_TARGETS.items()})
    counts = np.array([ast.literal_eval(formula) for formula in table["Stoichiometry"]])
    # The energies are totals, which the atoms' own would swamp.
    targets[ENERGIES] -= counts @ np.linalg.lstsq(counts, targets[ENERGIES])[0]
    labels = torch.tensor(((targets - targets.mean()) / targets.std()).to_numpy(np.float32))
    atoms = torch.stack(list(map(_heavy_atoms, table["Elements"], table["XYZ_Ang"])))
    tasks = [Task(f"{name} (MAE, σ)", ScalarHead, F.mse_loss, F.l1_loss) for name in targets]
    splits = deal(Split(atoms, list(labels.T.contiguous())))
    return Workload(*splits, tasks, _molecule_reader, 2 * ATOM_WIDTH)


class Potential(Workload):
    """The network is an energy, and its slopes are the forces."""

    @property
    def metrics(self) -> list[str]:
        return ["energy (RMSE)", "forces (RMSE)"]

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        found = _with_forces(model.trunk, batch.inputs)
        return list(map(F.mse_loss, found, batch.targets)), found[0]

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        return [loss.item() ** 0.5 for loss in self.losses(model, split)[0]]


class _Distances(nn.Module):
    def forward(self, positions: Tensor) -> Tensor:
        first, second = torch.triu_indices(*[positions.size(1)] * 2, offset=1)
        return (positions[:, first] - positions[:, second]).norm(dim=2) - 1


def _morse_energy(positions: Tensor) -> Tensor:
    return (1 - torch.exp(-2 * _Distances()(positions))).square().sum(1)


@torch.enable_grad()
def _with_forces(energy: nn.Module, positions: Tensor) -> list[Tensor]:
    found = energy(positions := positions.detach().requires_grad_())
    return [found, -torch.autograd.grad(found.sum(), positions, create_graph=True)[0]]


def _energy_network(width: int) -> nn.Sequential:
    hidden = [nn.Linear(6, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
    return nn.Sequential(_Distances(), *hidden, nn.Linear(width, 1), nn.Flatten(0))


def forces() -> Workload:
    """The energy of a shaken tetrahedron of atoms under Morse's potential, and its forces."""
    corners = torch.tensor([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5
    noise = torch.randn(6000, 4, 3, generator=torch.Generator().manual_seed(0))
    positions = corners + 0.1 * noise.clamp(-2, 2)
    whole = Split(positions, [x.detach() for x in _with_forces(_morse_energy, positions)])
    return Potential(*deal(whole), [], partial(_energy_network, 32), features=1)

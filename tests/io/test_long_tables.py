"""Tables with a row for each sample and gene."""

import tracemalloc

import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.compute
import pytest

from tests.io.advice import advised
from tests.io.every_way import assert_reads_in_every_way
from tests.io.helpers import TinyPieces, assert_reads_as, load, refusal, study, values_of, write
from xiscan.errors import XiscanError
from xiscan.io.formats import open_matrix
from xiscan.io.options import InputOptions
from xiscan.io.tables import long as roles
from xiscan.io.workspace import Workspace


@pytest.fixture
def long(frame, group):
    return frame.assign(group=group).reset_index().melt(["sample", "group"], var_name="gene")


def saved(table, tmp_path, **keywords):
    table.to_csv(path := tmp_path / "long.csv", **{"index": False, **keywords})
    return path


def categorical(table):
    return table.astype(dict.fromkeys(["sample", "gene", "group"], "category"))


def assert_same(found, frame, group):
    """In any order."""
    assert sorted(found.genes) == sorted(frame) and sorted(found.samples) == sorted(frame.index)
    assert_reads_as(found, frame.loc[found.samples, found.genes], group[found.samples])


WRITERS = {
    "csv": lambda t, p: t.to_csv(p, index=False),
    "with row numbers": lambda t, p: t.to_csv(p, quoting=2),
    "tsv.gz": lambda t, p: t.to_csv(p, sep="\t", index=False, compression="gzip"),
    "european": lambda t, p: t.to_csv(p, sep=";", decimal=",", index=False, encoding="utf-16"),
    "spaces": lambda t, p: write(
        p, t.to_string(index=False, float_format=lambda v: repr(float(v)))
    ),
    "parquet": lambda t, p: t.to_parquet(p, row_group_size=5),
    "categorical": lambda t, p: categorical(t).to_parquet(p),
    "indexed": lambda t, p: t.set_index(["gene", "sample"]).to_parquet(p),
    "partitioned": lambda t, p: t.to_parquet(p, partition_cols=["gene"]),
    "feather": lambda t, p: t.to_feather(p, chunksize=10),
    "polars": lambda t, p: polars.from_pandas(t).write_ipc(p),
    "duckdb": lambda t, p: duckdb.from_df(t).write_parquet(str(p)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_format(tmp_path, long, frame, group, form):
    WRITERS[form](long, path := tmp_path / "long")
    assert_reads_in_every_way(tmp_path, path, None, "group", frame, group)
    found = load(path, group.rename("other"))
    assert_reads_as(found, frame, group)
    assert "samples in 'sample', genes in 'gene' and values in 'value'" in found.notes
    assert not found.warnings


def test_a_workbook(tmp_path, long, frame, group):
    long.round(3).assign(count=np.arange(84)).to_excel(path := tmp_path / "long.xlsx", index=False)
    assert "--ignore-column count" in refusal(path, "group")
    assert_reads_as(load(path, "group", ignore_column="count"), frame.round(3), group)


@pytest.mark.parametrize("seed", range(3))
def test_in_memory_and_in_any_order(long, frame, group, seed):
    mixed = long.sample(frac=1, random_state=seed)
    sources = [mixed, categorical(mixed), mixed.set_index("gene"), pa.table(mixed)]
    sources.append(mixed.set_index(["gene", "sample"]))
    for source in (*sources, polars.from_pandas(mixed)):
        assert_same(load(source, "group", workspace=TinyPieces(memory=0)), frame, group)


def test_a_table_longer_than_the_rows_that_are_judged(tmp_path, long, frame, group, monkeypatch):
    monkeypatch.setattr(roles, "_CELLS_TO_JUDGE", 20)
    for table in (long, long.sort_values(["sample", "gene"])):
        table.to_parquet(path := tmp_path / "long", index=False)
        assert_same(load(path, "group"), frame, group)


@pytest.mark.parametrize("workspace", [None, TinyPieces(memory=0)])
def test_repeated_and_absent_pairs(tmp_path, long, frame, group, workspace):
    found = load(saved(pd.concat([long, long[3:5]]), tmp_path), "group", workspace=workspace)
    assert_reads_as(found, frame, group)
    assert "2 rows with a repeated sample, gene and value, such as 's3' with 'G0'" in found.warnings
    for rows in ([long, long[15:16].assign(value=9)], [long[15:16].assign(value=np.nan), long]):
        message = refusal(saved(pd.concat(rows), tmp_path), "group", workspace=workspace)
        assert "'s3' with 'G1' is repeated with different values" in message
    found = load(saved(long.drop([15, 83]), tmp_path), "group", workspace=workspace)
    frame.loc["s3", "G1"] = frame.loc["s11", "G6"] = np.nan
    assert_reads_as(found, frame, group)
    assert "2 of the 84 pairs of a sample and a gene are absent, such as 's3'" in found.warnings


def test_a_table_that_is_all_given_twice(tmp_path, long):
    twice = pd.concat([long, long.assign(value=long["value"] + 1)])
    assert "repeated with different values" in refusal(saved(twice, tmp_path), "group")


def test_sizes_that_no_study_has(tmp_path):
    path = write(
        tmp_path / "long.csv", "sample,gene,value\n" + "a,A,1\na,B,1\nb,A,1\nb,B,1\n" * 260_000
    )
    assert "nearly all are repeated or empty" in refusal(path, {"a": "x", "b": "y"})
    cells = np.arange(24_000) // 2
    table = pa.table({"cell": cells, "gene": (cells + [0, 1] * 12_000), "count": cells})
    assert "write it as a sparse matrix" in refusal(table, {"0": "x", "1": "y"})


def test_further_columns(tmp_path, long, frame, group):
    number = long["sample"].str[1:].astype(int)
    table = long.rename(columns={"gene": "gene_id"}).assign(
        symbol=long["gene"].str.lower(), age=30 + number, patient=number // 2, size=long.index // 12
    )
    found = load(saved(table, tmp_path), "group")
    assert_reads_as(found, frame, group)
    assert found.names == [gene.lower() for gene in frame]
    assert load(saved(table, tmp_path), "group", gene_column="symbol").genes == found.names
    path = saved(table.assign(tpm=2 * table["value"]), tmp_path)
    assert "--layer value or --layer tpm" in refusal(path, "group")
    assert_reads_as(load(path, "group", layer="tpm"), 2 * frame, group)
    assert "Did you mean 'tpm'" in refusal(path, "group", layer="TPM")
    table.loc[80, "group"] = "z"
    assert "the sample 's8' has both" in refusal(saved(table, tmp_path), "group")


def test_columns_without_telling_names(tmp_path, long, frame, group):
    for names in ({"gene": "variable"}, {"sample": "name"}, {"sample": "mouse", "value": "y"}):
        assert_reads_as(load(saved(long.rename(columns=names), tmp_path), "group"), frame, group)
    path = saved(long.rename(columns={"sample": "Var2", "gene": "Var1"}), tmp_path)
    assert_reads_as(load(path, group.rename("other")), frame, group)
    assert "--gene-column Var2 or --gene-column Var1" in refusal(path, "group")
    path = saved(long.rename(columns={"gene": "assay"}), tmp_path)
    assert "--sample-column sample --gene-column assay" in refusal(path, "group")
    path = saved(long.set_axis(["a", "group", "b", "c"], axis=1), tmp_path)
    assert_reads_as(load(path, "group", sample_column="a", gene_column="b"), frame, group)


def test_two_columns_that_match_the_labels_differently(tmp_path, long, frame, group):
    other = long["sample"].map(dict(zip(group.index, np.roll(group.index, 1), strict=True)))
    path = saved(long.drop(columns="group").assign(donor=other), tmp_path)
    assert "--sample-column sample or --sample-column donor" in refusal(path, group)
    assert_reads_as(load(path, group, sample_column="sample"), frame, group)


def test_numeric_ids_are_not_row_numbers(tmp_path, long, frame, group):
    long["sample"], long["gene"] = long["sample"].str[1:].astype(int), long.index // 12 + 100
    frame.index = group.index = list(map(str, range(12)))
    frame.columns = list(map(str, range(100, 107)))
    path = saved(long.drop(columns="group"), tmp_path, index=True)
    assert_reads_as(load(path, group), frame, group)


@pytest.mark.parametrize(("row", "line"), [(2, 4), (2000, 2002)])
def test_a_word_among_the_values(tmp_path, row, line):
    long = study(n_samples=30, n_genes=70)[0].reset_index().melt("sample", var_name="gene")
    long = long.astype(object).assign(group=list("ab" * 1050))
    long.loc[row, "value"] = "oops"
    message = refusal(saved(long, tmp_path), "group", workspace=TinyPieces(memory=0))
    assert f"line {line:,}, column 3 ('value'): 'oops' is not a number" in message


def test_wide_tables_stay_wide(tmp_path, frame, group):
    knocked_out = frame.assign(
        group=group, gene=list("ABC" * 4), patient=np.repeat(list("wxyz"), 3)
    )
    assert_reads_as(load(saved(knocked_out, tmp_path, index=True), "group"), frame, group)
    unnamed = knocked_out.rename_axis(None)
    assert_reads_as(load(saved(unnamed, tmp_path, index=True), "group"), frame, group)
    one_gene = frame[["G0"]].set_axis(["expression"], axis=1)
    table = one_gene.assign(group=group, sex=list("mf" * 6))
    assert_reads_as(load(saved(table, tmp_path, index=True), "group"), one_gene, group)


@pytest.mark.parametrize("n_samples", [4, 12])
@pytest.mark.parametrize("judged", [60, 10**6])
def test_a_wide_table_of_counts_with_repeated_annotations(tmp_path, monkeypatch, judged, n_samples):
    monkeypatch.setattr(roles, "_CELLS_TO_JUDGE", judged)
    frame = study(n_samples=n_samples, n_genes=12)[0]
    table = frame.T.add_prefix("count_").rename_axis("probe_name").reset_index()
    table = table.assign(symbol=np.repeat(list("ABCD"), 3), region=list("xyz" * 4))
    table.to_parquet(path := tmp_path / "wide", index=False)
    assert len(open_matrix(path).gene_ids) == 12


def test_columns_of_every_type(long, frame, group):
    table = pa.table(long.drop(columns="group"))
    flag = pa.array(long["group"] == "a")
    extras = {
        "flag": flag,
        "list": pa.array([[1]] * 84),
        "when": pa.array(np.zeros(84, "datetime64[ns]")),
        "runs": pa.compute.run_end_encode(pa.array(long["group"])),
        "dose": flag.cast(pa.int8()).cast(pa.decimal128(5, 1)),
        "nothing": pa.nulls(84),
    }
    for name, column in extras.items():
        table = table.append_column(name, column)
    assert_reads_as(load(table, "flag"), frame, (group == "a").astype(str))
    assert_reads_as(load(table, "runs"), frame, group)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_only_a_few_pieces_are_held(tmp_path, form, monkeypatch):
    monkeypatch.setattr(roles, "_CELLS_TO_JUDGE", 20_000)
    values = np.random.default_rng(0).integers(0, 9, (500, 1200))
    order = np.random.default_rng(1).permutation(values.size)
    table = polars.DataFrame({"sample": order // 1200, "gene": order % 1200})
    table = table.with_columns(value=values.ravel()[order])
    getattr(table, f"write_{form}")(path := tmp_path / "long")
    open_matrix(pa.table(table[:3000]))  # imports
    tracemalloc.start()
    try:
        matrix = open_matrix(path, workspace=Workspace(4 * 2**20))
        matrix.prepare(0, 1200)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 2**20 < values.nbytes
    rows, columns = (list(map(int, ids)) for ids in (matrix.sample_ids, matrix.gene_ids))
    np.testing.assert_array_equal(values_of(matrix, step=400), values[rows][:, columns])


# Each vendor's header and row, the options that it needs, and how its genes are named.
REPORTS = {
    "Spectronaut": ("R.Condition,R.FileName,EG.PrecursorId,FG.Quantity", "{c},{s},_{g}_.2,{v}", {}),
    "Spectronaut, proteins": (
        "R.Condition,R.FileName,R.Replicate,PG.ProteinGroups,PG.Qvalue,PG.Quantity",
        "{c},{s},{n},{g},0.0{m},{v}",
        {},
    ),
    "DIA-NN": (
        "group,File.Name,Run,Precursor.Id,Q.Value,Precursor.Quantity",
        "{c},/d/{s}.raw,{s},{g},0.0{n}{m},{v}",
        {"layer": "Precursor.Quantity"},
    ),
    "Skyline": ("group,Replicate Name,Peptide,Total Area", "{c},{s},{g},{v}", {}),
    "MaxQuant's evidence": ("group,Raw file,Modified sequence,Intensity", "{c},{s},{g},{v}", {}),
    "Olink": (
        "SampleID,Index,OlinkID,UniProt,Assay,PlateID,LOD,NPX,group",
        "{s},{n},{g},U{m},A{m},p1,0.{m},{v},{c}",
        {},
    ),
    "SomaScan": ("SampleId,group,SeqId,RFU", "{s},{c},{g},{v}", {}),
    "qPCR": ("Well,Sample Name,Target Name,CT,group", "W{n}.{m},{s},{g},{v},{c}", {}),
    "metabolites": ("Filename,group,Compound,Area", "{s},{c},{g},{v}", {}),
}


def report(frame, group, header, row):
    rows = (
        row.format(s=sample, g=gene, n=n, m=m, c=group[sample], v=frame.loc[sample, gene])
        for n, sample in enumerate(frame.index)
        for m, gene in enumerate(frame)
    )
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize("judged", [28, 10**6])
@pytest.mark.parametrize("vendor", REPORTS)
def test_an_instruments_report(tmp_path, frame, group, vendor, judged, monkeypatch):
    header, row, options = REPORTS[vendor]
    # The first rows of a large report are all of one run.
    monkeypatch.setattr(roles, "_CELLS_TO_JUDGE", judged * len(header.split(",")) // 4)
    path = write(tmp_path / "report.csv", report(frame, group, header, row))
    label = "R.Condition" if "R.Condition" in header else "group"
    for source in (path, pd.read_csv(path, float_precision="round_trip")):
        try:
            found = load(source, label, **options)
        except XiscanError as error:
            assert judged < 100, error  # so few rows may leave a choice, but never a wrong one
            continue
        assert (found.samples, found.classes) == (list(frame.index), list(group))
        np.testing.assert_array_equal(found.values, frame)


def test_a_report_of_proteins_and_their_precursors(tmp_path, frame, group):
    header = "R.Condition,R.FileName,PG.ProteinGroups,PG.Quantity,EG.PrecursorId,FG.Quantity"
    text = report(frame, group, header, "{c},{s},{g},{v},{g}.2,{n}{m}\n{c},{s},{g},{v},{g}.3,{n}")
    path = write(tmp_path / "report.csv", text)
    assert "--layer PG.Quantity or --layer FG.Quantity" in refusal(path, "R.Condition")
    assert_reads_as(load(path, "R.Condition", layer="PG.Quantity"), frame, group)
    assert "--gene-column EG.PrecursorId" in refusal(path, "R.Condition", layer="FG.Quantity")
    found = load(path, "R.Condition", layer="FG.Quantity", gene_column="EG.PrecursorId")
    assert found.values.shape == (12, 14)


@pytest.mark.parametrize("names", [["a", "group", "b", "y"], ["who", "group", "what", "Area"]])
def test_a_long_table_with_unknown_names_is_never_one_gene(tmp_path, long, frame, group, names):
    table = long.set_axis(names, axis=1)
    for order in (names, names[::-1]):
        for source in (table[order], saved(table[order], tmp_path, index=True)):
            way = advised(refusal(source, "group"))[0]
            assert way == {"sample_column": names[0], "gene_column": names[2]}
            assert_reads_as(load(source, "group", **way), frame, group)
    assert load(table, "group", genes_in="columns").genes == names[3:]


@pytest.mark.parametrize("sample", ["sample", "who", "numbered"])
def test_a_long_table_with_numbers_for_genes_is_never_two_genes(tmp_path, long, frame, sample):
    table = long.set_axis([sample, "group", "what", "y"], axis=1)
    for name in ["what", sample] if sample == "numbered" else ["what"]:
        table[name] = 101 + table[name].str[1:].astype(int)
    for source in (table, saved(table, tmp_path)):
        way = advised(refusal(source, "group"))[0]
        assert way == {"sample_column": sample, "gene_column": "what"}
        np.testing.assert_array_equal(load(source, "group", **way).values, frame)


def test_a_few_genes_of_counts_stay_wide():
    rng = np.random.default_rng(0)
    for _ in range(30):
        table = pd.DataFrame(rng.poisson(4, (24, 3)), columns=["A", "B", "C"])
        table = table.assign(donor=[f"d{row % 12}" for row in range(24)], group=["a", "b"] * 12)
        found = load(table, "group")
        assert found.genes == ["A", "B", "C"] and "long table" not in found.warnings


def test_a_table_that_may_be_long_is_scanned_with_a_warning(long):
    table = long.set_axis(["who", "group", "what", "y"], axis=1)
    with_ids = table.assign(well=[f"w{row}" for row in range(84)])
    for arguments in (
        (pd.concat([table] * 3, ignore_index=True), "group"),
        (with_ids, "group"),
        (table.drop(columns="group"), table["group"]),
        (table.drop(columns="group"), list(table["group"])),
    ):
        assert "--sample-column who --gene-column what" in load(*arguments).warnings
        assert not load(*arguments, genes_in="columns").warnings
    numbered = table.assign(who=table["who"].str[1:].astype(int)).rename(columns={"who": "animal"})
    assert "--sample-column animal --gene-column what" in refusal(numbered, "group")


def test_replicate_wells_are_refused_as_repeated_pairs(tmp_path, frame, group):
    rows = "A{n}.{m},{s},{g},{v},{c}\nB{n}.{m},{s},{g},30,{c}"
    path = write(tmp_path / "cq.csv", report(frame, group, "Well,Sample,Target,Cq,group", rows))
    assert "'s0' with 'G0' is repeated" in refusal(path, "group")


def test_cells_of_donors_and_types_stay_wide():
    rng = np.random.default_rng(0)
    donors = rng.integers(0, 6, 300)
    cells = {"sample": donors.astype(str), "type": rng.choice(list("xyz"), 300)}
    table = pd.DataFrame({**cells, "group": donors % 2, "area": rng.random(300), "CD4": 1.0})
    assert load(table, "group").genes == ["area", "CD4"]


@pytest.mark.parametrize("workspace", [None, TinyPieces(memory=0)])
def test_a_repeated_control_matters_only_if_it_is_used(tmp_path, long, frame, group, workspace):
    control = long[long["sample"] == "s0"].assign(sample="control", group=None)
    plates = [control.assign(value=plate, plate=f"p{plate}") for plate in (1, 2)]
    table = pd.concat([long.assign(plate="p1"), *plates])
    path = saved(table, tmp_path)
    for labels, options in (("group", {}), (group, {}), (group, {"strata": "plate"})):
        found = load(path, labels, workspace=workspace, **options)
        assert found.classes == [*group, None]
        np.testing.assert_array_equal(found.values[:-1], frame)
    with_control = pd.concat([group, pd.Series({"control": "a"})]).rename("group")
    assert "'control' with 'G0' is repeated" in refusal(path, with_control, workspace=workspace)
    assert "'control' has both" in refusal(path, with_control, strata="plate")
    with pytest.raises(XiscanError, match="is repeated with different values"):
        open_matrix(path, InputOptions(layer="value"))

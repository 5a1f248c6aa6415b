"""A folder with a file for each sample."""

import bz2
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import SMALL_STUDY, run
from tests.io import sample_folders as made
from tests.io.every_way import assert_reads_in_every_way
from tests.io.helpers import ON_DISK, assert_reads_as, load, refusal
from tests.io.sample_folders import write_download, write_file, write_folder
from xiscan.io.folders.files import SampleFile

SAMPLES = [f"s{number:02}" for number in range(12)]
BARCODES = [f"TCGA-ZZ-{n % 9:04}-{'01' if n < 9 else '11'}A" for n in range(12)]


@pytest.fixture
def frame(frame):
    return (frame.abs() * 40).astype(int).set_axis(SAMPLES)


@pytest.fixture
def group(group):
    return group.set_axis(pd.Index(SAMPLES, name="sample"))


@pytest.fixture
def quants(tmp_path, frame):
    return write_folder(tmp_path / "quants", frame, made.salmon, "{}/quant.sf")


@pytest.mark.parametrize(
    ("program", "pattern", "default", "doubled"),
    [
        (made.salmon, "{}_quant/quant.sf.gz", "TPM", "NumReads"),
        (made.kallisto, "out/{}/abundance.tsv", "tpm", "est_counts"),
        (made.rsem, "{}.genes.results", "TPM", "expected_count"),
        (made.star, "{}_ReadsPerGene.out.tab", "unstranded", "stranded_second"),
        (made.star, "{}/star/ReadsPerGene.out.tab.gz", "unstranded", "stranded_second"),
        (made.gdc, "{}.tsv", "tpm_unstranded", "unstranded"),
        (made.htseq, "{}.htseq.counts.gz", "counts", None),
        (made.feature_counts, "{}.featureCounts.txt", "counts", None),
    ],
)
def test_each_program(tmp_path, frame, group, labels_file, program, pattern, default, doubled):
    folder = write_folder(tmp_path / "in", frame, program, pattern)
    assert_reads_in_every_way(tmp_path, folder, labels_file, "group", frame, group)
    found = load(folder, group)
    assert f"the measure {default!r} is scanned" in found.notes and not found.warnings
    has_counters = program in (made.star, made.gdc, made.htseq)
    assert ("left out 4 rows of reads that belong to no gene" in found.notes) == has_counters
    assert ("--layer stranded_second would" in found.notes) == (program is made.star)
    assert found.names == ([gene.lower() for gene in frame] if program is made.gdc else None)
    assert repr(default) in refusal(folder, group, layer="zzz")
    if doubled:
        assert_reads_as(load(folder, group, layer=doubled), 2 * frame, group)


@pytest.mark.parametrize("program", [made.gdc, made.star, made.htseq, made.salmon])
def test_files_as_other_programs_saved_them(tmp_path, frame, group, program):
    changes = [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\t", ","),
        lambda text: text.replace(".", ",").replace("\t", ";"),
        lambda text: "\n" + text.replace("\nG3", "\n\n# a remark\nG3") + "\n\n",
        lambda text: text.replace("G2\t", '"G2"\t').replace("G4\t", " G4 \t").rstrip("\n"),
        lambda text: bz2.compress(text.encode()),
    ]
    values = frame if program is made.star else frame + 0.25
    for number, (sample, genes) in enumerate(values.iterrows()):
        write_file(tmp_path / f"{sample}.txt", changes[number % 8](program(genes)))
    found = load(tmp_path, group)
    assert_reads_as(found, values, group)
    assert not found.warnings


@pytest.mark.parametrize("workspace", [None, ON_DISK])
@pytest.mark.parametrize("short", ["s00", "s05"])
def test_genes_are_joined_by_id(tmp_path, frame, group, short, workspace):
    rng = np.random.default_rng(0)
    for sample, genes in frame.iterrows():
        genes = genes.drop("G6") if sample == short else genes.iloc[rng.permutation(7)]
        write_file(tmp_path / f"{sample}.txt", made.htseq(genes))
    found, expected = load(tmp_path, group, workspace=workspace), frame.astype(float)
    expected.loc[short, "G6"] = np.nan
    assert sorted(found.genes) == list(frame)
    assert_reads_as(found, expected[found.genes], group)
    assert f"Most list 7, but not '{short}.txt: 6'. 1 gene ('G6') will be missing" in found.warnings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("\nG", "\nX"), "has few genes in common"),
        (lambda text: text.replace("G3", "G1"), "some ids repeat ('G1')"),
        (lambda text: text[: text.index("\nG5")], "stops in the middle of a line"),
        (lambda text: text[: text.index("\nG5") + 6], "line 7, column 3: the line ends"),
        (lambda text: text.replace("G5\t900\t750.5\t", "G5\t9\t7\tx"), "line 7, column 4: 'x"),
        (lambda text: text[: text.index("G0")], "a header but no rows"),
    ],
)
def test_a_file_that_cannot_be_joined_is_named(quants, group, change, cause):
    path = quants / "s04/quant.sf"
    path.write_text(change(path.read_text()))
    message = refusal(quants, group)
    assert cause in message and str(path) in message


def test_counts_with_their_thousands_marked(tmp_path):
    for name in "ab":
        write_file(tmp_path / f"{name}.txt", "A\t1910\nB\t809\nC\t2.439\n")
    labels = {"a": "x", "b": "y"}
    assert "--decimal comma" in refusal(tmp_path, labels)
    assert load(tmp_path, labels, decimal="comma").values[0].tolist() == [1910, 809, 2439]


def test_symbols_go_with_ids_however_accents_are_written(tmp_path):
    for name in "ab":
        write_file(tmp_path / f"{name}.tsv", made.gdc({"E\u0301": 1, "B": 2}))
    found = load(tmp_path, {"a": "x", "b": "y"}, gene_column="gene_name")
    assert found.genes == ["\xe9", "b"]


def test_missing_and_unreadable_files_are_reported(quants, frame, group):
    (quants / "s03/quant.sf").unlink()
    (quants / "s04/quant.sf").write_text("")
    found = load(quants, group)
    assert_reads_as(found, frame.drop(["s03", "s04"]), group.drop(["s03", "s04"]))
    assert "no sample could be read from 's04/quant.sf', 's03/'" in found.warnings


def test_other_files_are_not_samples(tmp_path, frame, group):
    folder = write_folder(tmp_path, frame, made.htseq, "{}.txt")
    group.map({"a": 0, "b": 1, "c": 2}).to_csv(folder / "labels.txt", sep="\t")
    frame.to_parquet(folder / "earlier.parquet")
    write_file(folder / "manifest.txt", "id\tfilename\tmd5\tsize\n" + "u1\tf.txt\tab\t9\n" * 3)
    write_file(folder / "ages.txt", "sample\tage\n" + "s00\t50\n" * 3)
    write_file(folder / "s00.bam", b"BAM\1\0\0")
    write_file(folder / "._s00.txt", made.htseq(frame.iloc[0]))
    (folder / "loop").symlink_to(folder)
    found = load(folder, folder / "labels.txt")
    assert_reads_as(found, frame, "012" * 4)
    assert not found.warnings
    write_file(folder / "s03.txt", "Error: out of memory\n")
    assert "no sample could be read from 's03.txt'" in load(folder, folder / "labels.txt").warnings
    (tmp_path / "empty").mkdir()
    assert "It is empty" in refusal(tmp_path / "empty", group)


def test_several_kinds_of_file(tmp_path, frame, group):
    write_folder(tmp_path, frame, made.rsem, "{}.genes.results")
    isoforms = 7 * frame.add_suffix("a")
    write_folder(
        tmp_path,
        isoforms,
        lambda g: made.rsem(g, "transcript_id", "gene_id"),
        "{}.isoforms.results",
    )
    found = load(tmp_path, group)
    assert_reads_as(found, frame, group)
    assert "give --layer rsem-isoforms" in found.notes
    assert_reads_as(load(tmp_path, group, layer="rsem-isoforms/FPKM"), 3 * isoforms, group)
    write_folder(tmp_path, 5 * frame, made.star, "{}ReadsPerGene.out.tab")
    assert "--layer rsem-genes or --layer star" in refusal(tmp_path, group)
    assert_reads_as(load(tmp_path, group, layer="star"), 5 * frame, group)
    assert_reads_as(load(tmp_path, group, layer="FPKM"), 3 * frame, group)


@pytest.mark.parametrize(
    "pattern", ["GSM1{0[1]}{0[2]}_{0}_raw.txt", "{}_S1_L001.counts", "run/{}.sorted.bam.count"]
)
def test_samples_take_the_names_that_the_labels_use(tmp_path, frame, group, pattern):
    assert_reads_as(load(write_folder(tmp_path, frame, made.htseq, pattern), group), frame, group)


def test_folders_as_labels_and_as_rival_names(tmp_path, frame, group):
    for sample, other in zip(SAMPLES, SAMPLES[::-1], strict=True):
        text = made.htseq(frame.loc[sample])
        write_file(tmp_path / "a" / group[sample] / f"{sample}.txt", text)
        write_file(tmp_path / "b" / sample / f"{other}.txt", text)
    order = group.sort_values(kind="stable").index
    assert_reads_as(load(tmp_path / "a", "folder"), frame.loc[order], group[order])
    assert "--sample-column file or --sample-column folder" in refusal(tmp_path / "b", group)
    assert_reads_as(load(tmp_path / "b", group, sample_column="folder"), frame, group)


def test_each_file_is_parsed_once_if_the_values_fit(quants, group, monkeypatch):
    seen, read = [], SampleFile.read
    monkeypatch.setattr(SampleFile, "read", lambda f, m: seen.append(f.name) or read(f, m))
    load(quants, group)
    assert len(seen) == len(set(seen)) == 12


@pytest.fixture
def tcga(frame):
    return frame.set_axis(BARCODES)


def save(sheet, path):
    sheet[::-1].to_csv(path, sep="\t", index=False)
    return path


@pytest.mark.parametrize("newer", [False, True])
@pytest.mark.parametrize("place", ["gdc/gdc_sample_sheet.2025-01-01.tsv", "sheet.tsv", "a/labels"])
def test_a_gdc_download(tmp_path, tcga, place, newer):
    (tmp_path / "a").mkdir()
    sheet = write_download(folder := tmp_path / "gdc", tcga, newer=newer)
    path, label = save(sheet, tmp_path / place), "Tissue Type" if newer else "Sample Type"
    labels = path if place == "a/labels" else None
    assert_reads_in_every_way(tmp_path, folder, labels, label, tcga, sheet[label])
    assert path in load(folder, labels, label).files


def test_a_download_without_its_sheet(tmp_path, tcga):
    sheet = write_download(tmp_path / "gdc", tcga)
    assert "Sample Sheet" in refusal(tmp_path / "gdc", dict.fromkeys(BARCODES, "a"))
    assert "Sample Sheet" in refusal(tmp_path / "gdc", None, "Tissue Type")
    by_file = dict(zip(sheet["File ID"], "ab" * 6, strict=True))
    assert_reads_as(load(tmp_path / "gdc", by_file), tcga.set_axis(list(by_file)), "ab" * 6)


def test_a_sheet_that_does_not_fit_the_download(tmp_path, tcga):
    sheet = write_download(folder := tmp_path / "gdc", tcga)
    shutil.rmtree(folder / sheet["File ID"][0])
    mutations = sheet[2:3].assign(**{"File ID": "other", "File Name": "x.maf.gz"})
    save(pd.concat([sheet.drop(1), mutations]), tmp_path / "sheet.tsv")
    found = load(folder, "Tissue Type")
    assert_reads_as(found, tcga[2:], sheet["Tissue Type"][2:])
    assert f"lacks 1 file that sheet.tsv lists ('{BARCODES[0]}" in found.warnings
    assert "left out 1 file without a Sample ID" in found.warnings
    save(sheet.assign(**{"Sample ID": BARCODES[::-1]}), tmp_path / "older.tsv")
    assert "Remove the one that is wrong" in refusal(folder, "Tissue Type")


def test_of_several_files_for_a_sample_the_deepest_is_scanned(tmp_path, tcga):
    runs = pd.concat([tcga.iloc[:1] // 2, tcga, tcga.iloc[5:6] // 3])
    sheet = write_download(tmp_path / "gdc", runs)
    sheet.loc[3, "Tissue Type"] = "Tumor, Tumor"  # pooled from two portions
    save(sheet, tmp_path / "sheet.tsv")
    given = save(sheet.assign(**{"Tissue Type": sheet["Tissue Type"].str[:1]}), tmp_path / "given")
    assert_reads_as(load(tmp_path / "gdc", given, "Tissue Type"), tcga, "T" * 9 + "N" * 3)
    found = load(tmp_path / "gdc", "Tissue Type")
    assert_reads_as(found, tcga, ["Tumor"] * 9 + ["Normal"] * 3)
    assert "2 samples with several files" in found.warnings
    assert all(file_id in found.warnings for file_id in sheet["File ID"][[0, 13]])


def test_cases_that_are_not_tcga(tmp_path, frame):
    cases = [f"C{number % 9}" for number in range(12)]
    frame.index = [f"{case}-{'01' if at < 9 else '11'}A" for at, case in enumerate(cases)]
    save(write_download(tmp_path / "gdc", frame, cases), tmp_path / "sheet.tsv")
    stage = dict(zip(cases, "abc" * 3, strict=False))
    assert "--sample-column 'Case ID'" in refusal(tmp_path / "gdc", stage)
    message = refusal(tmp_path / "gdc", stage, sample_column="Case ID")
    assert "--keep 'Tissue Type=Tumor'" in message
    found = load(tmp_path / "gdc", stage, sample_column="Case ID", keep="Tissue Type=Tumor")
    assert_reads_as(found, frame[:9].set_axis(cases[:9]), "abc" * 3)


@SMALL_STUDY
def test_from_a_download_to_a_table_in_shards(tmp_path, tcga):
    tcga["G4"] = [10 * (n % 3) + n // 3 for n in range(12)]
    save(write_download(folder := tmp_path / "gdc", tcga), tmp_path / "sheet.tsv")
    header = ["cases.case_id", "cases.submitter_id", "diagnoses.stage", "treatments.treatment_type"]
    rows = [
        [f"u{n}", f"TCGA-ZZ-{n:04}", "abc"[n % 3], t] for n in range(9) for t in ("'--", "Drug")
    ]
    write_file(tmp_path / "clinical.tsv", made.table([header], rows))
    tcga.to_csv(tmp_path / "wide.csv", index_label="sample")
    options = ["--labels", tmp_path / "clinical.tsv", "--label", "stage"]
    options += ["--match", "tcga-patient", "--tumours-only"]
    run("scan", tmp_path / "wide.csv", *options, "-o", tmp_path / "wide.tsv")
    work = ["--work-dir", tmp_path / "work"]
    run("scan", folder, *options, *work, "--shard", "1/2")
    run("scan", folder, *options, *work, "-o", tmp_path / "folder.tsv")
    wide, ranked = (pd.read_csv(tmp_path / f"{name}.tsv", sep="\t") for name in ("wide", "folder"))
    pd.testing.assert_frame_equal(ranked.drop(columns="gene_name"), wide)
    assert ranked["gene"][0] == "G4"
    changed = next(folder.glob("*/*.tsv"))
    changed.write_text(changed.read_text().replace("lncRNA", "miRNA"))
    assert "matrix" in run("scan", folder, *options, *work, status=1).stderr


def test_the_gdcs_own_file(tmp_path):
    if not (data := os.environ.get("XISCAN_REFERENCE_DATA")):
        pytest.skip("XISCAN_REFERENCE_DATA is not set")
    path = Path(data) / "formats/gdc_star/test_set_1.final.tsv.gz"
    for name in "ab":
        shutil.copy(path, tmp_path / f"{name}.tsv.gz")
    expected = pd.read_csv(path, sep="\t", skiprows=1, float_precision="round_trip")[4:]
    found = load(tmp_path, {"a": "x", "b": "y"})
    assert (found.genes, found.names) == (list(expected["gene_id"]), list(expected["gene_name"]))
    np.testing.assert_array_equal(found.values[1], expected["tpm_unstranded"])


def test_an_option_that_needs_counts_names_their_layer(tmp_path, frame, group):
    quants = write_folder(tmp_path / "quants", frame / 7, made.salmon, "{}/quant.sf")
    with pytest.raises(xiscan.XiscanError, match='layer="NumReads"'):
        xiscan.scan(quants, group, depth="thin")

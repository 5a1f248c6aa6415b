"""Which files in a folder are samples, and what their values give away."""

import gzip
import re
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

from tests.io import sample_folders as made
from tests.io.advice import advised
from tests.io.helpers import assert_reads_as, load, refusal
from tests.io.sample_folders import table, write_download, write_file, write_folder

SAMPLES = [f"s{number:02}" for number in range(6)]
SYMBOLS = [f"G{number}" for number in range(30)]  # more than the lines that a file is judged by


@pytest.fixture
def frame():
    return pd.DataFrame(np.random.default_rng(0).poisson(300, (6, 30)), SAMPLES, SYMBOLS)


@pytest.fixture
def group():
    return pd.Series(list("aaabbb"), pd.Index(SAMPLES, name="sample"), name="group")


def by_class(folder, frame, group, program, pattern):
    for name in "ab":
        write_folder(folder / name, frame[group == name], program, pattern)
    return folder


def assert_same(found, frame, group):
    assert (found.genes, found.classes) == (list(frame), list(group))
    np.testing.assert_array_equal(found.values, frame)


@pytest.mark.parametrize(
    ("program", "pattern", "spare", "is_expected"),
    [
        (made.kallisto, "{}/abundance.tsv", "{}/bs_abundance_0.tsv", True),
        (made.kallisto, "{}/abundance.tsv", "{}/boot/bs_abundance_12.tsv.gz", True),
        (made.kallisto, "{}/run_abundance.tsv", "{}/run_bs_abundance_3.tsv", True),
        (made.kallisto, "{}/abundance.tsv", "{}/resampled_1.tsv", False),
        (made.kallisto, "{}/abundance.tsv", "{}/dump/abundance.tsv", False),
        (made.salmon, "{}/quant.sf", "{}/quant_old.sf", False),
        (made.salmon, "{}/quant.sf", "{}/quant.sf.gz", False),
        (made.htseq, "{}/counts.txt", "{}/counts.txt.bak", False),
        (made.rsem, "{}/rsem.genes.results", "{}/rsem.genes.results~", False),
    ],
)
def test_versions_of_a_sample_are_not_samples(
    tmp_path, frame, group, program, pattern, spare, is_expected
):
    by_class(tmp_path, frame, group, program, pattern)
    by_class(tmp_path, frame + 1, group, program, spare)
    found = load(tmp_path, "folder 2")
    assert_same(found, frame, group)
    assert "left out 6 files" in (found.notes if is_expected else found.warnings)
    assert bool(found.warnings) != is_expected
    assert_reads_as(load(tmp_path, group), frame, group)


def test_a_sample_taken_for_a_version_is_read_from_a_folder_of_its_own(tmp_path, frame, group):
    write_folder(tmp_path, frame[:5], made.kallisto, "{}/abundance.tsv")
    stray = write_file(tmp_path / "s04/s05.tsv", made.kallisto(frame.iloc[5]))
    assert "move it to a new folder beside the others" in load(tmp_path, group).warnings
    (tmp_path / "s05").mkdir()
    stray.rename(tmp_path / "s05/s05.tsv")
    assert_reads_as(load(tmp_path, group), frame, group)


def test_copies_and_sets_of_files_are_pointed_out(tmp_path, frame, group):
    by_class(tmp_path, frame, group, made.htseq, "{}.raw.txt")
    copy = shutil.copy(tmp_path / "a/s00.raw.txt", tmp_path / "a/s00.raw (1).txt")
    assert "the very same values" in load(tmp_path, "folder").warnings
    copy.unlink()
    by_class(tmp_path, 2 * frame, group, made.htseq, "{}.scaled.txt")
    assert "6 sets of 2" in load(tmp_path, "folder").warnings
    for path in list(tmp_path.glob("*/*.scaled.txt")):
        path.unlink()
    assert not load(tmp_path, "folder").warnings


LOGS = {
    "{}.log": "reads\t1000\nmapped\t900\n",
    "{}.err": "100000 GFF lines processed.\n200000 alignments processed.\n",
    "{}.Log.final.out": "Number of input reads |\t1000\nUniquely mapped reads number |\t900\n",
    "{}.json": '{\n"n_targets": 30,\n"n_processed": 1000\n}\n',
    "{}.summary": "Status\ts.bam\nAssigned\t900\nUnassigned_Unmapped\t100\n",
    "{}.SJ.out.tab": "chr1\t10\t90\t1\t1\t1\t7\t0\t30\nchr1\t20\t95\t1\t1\t1\t5\t0\t31\n",
    "{}.idxstats.txt": "chr1\t1000\t70\t0\nchr2\t900\t60\t0\n",
    "lengths.tsv": table([["gene", "length"]], ([gene, 900] for gene in SYMBOLS)),
}


@pytest.mark.parametrize("ending", ["htseq.out", "log", "count.summary", "dat", "out.gz"])
@pytest.mark.parametrize("program", [made.htseq, made.salmon, made.feature_counts])
def test_a_file_is_known_by_its_content(tmp_path, frame, group, program, ending):
    for pattern, text in LOGS.items():
        write_folder(tmp_path / "logs", frame, lambda genes, text=text: text, pattern)
    frame.T.to_csv(tmp_path / "merged.tsv", sep="\t", index_label="gene")
    write_folder(tmp_path, frame, program, "{}." + ending)
    found = load(tmp_path, group)
    assert_reads_as(found, frame, group)
    assert not found.warnings


def test_an_unfinished_download_is_no_sample(tmp_path, frame, group):
    write_folder(tmp_path, frame[:5], made.salmon, "{}/quant.sf")
    write_file(tmp_path / "s05/quant.sf.partial", made.salmon(frame.iloc[5, :9]))
    found = load(tmp_path, group)
    assert found.samples == SAMPLES[:5] and "no sample could be read from 's05/'" in found.warnings


SIX = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
PLACE = ["1", "5", "9", "+", "4"]


@pytest.mark.parametrize(
    ("header", "between"),
    [
        ([*SIX, "gene_name", "s.bam"], lambda at: [*PLACE, f"name{at}"]),
        ([*SIX, "gene_biotype", "level", "s.bam"], lambda at: [*PLACE, "lncRNA", at % 3 + 1]),
        (["", "", "s.bam"], lambda at: [f"name{at}"]),
        (["", "", "", "s.bam"], lambda at: [f"name{at}", at % 22 + 1]),
        (None, lambda at: [at % 22 + 1]),
        (None, lambda at: [f"name{at}", "X" if at % 2 else 7]),
        (["gene", "length", "count"], lambda at: [900 + at]),
    ],
)
def test_columns_about_the_gene_may_come_before_the_count(tmp_path, frame, group, header, between):
    def program(genes):
        rows = ([gene, *between(at), count] for at, (gene, count) in enumerate(genes.items()))
        return table([header] if header else [], rows)

    found = load(write_folder(tmp_path, frame, program, "{}.txt"), group)
    assert_reads_as(found, frame, group)
    has_names = "gene_name" in (header or ())
    assert found.names == ([f"name{at}" for at in range(30)] if has_names else None)


def test_one_odd_line_does_not_hide_a_file_with_chromosomes(tmp_path, frame, group):
    def program(genes):
        return table([], ([gene, at + 1, n] for at, (gene, n) in enumerate(genes.items())))

    path = write_folder(tmp_path, frame, program, "{}.txt") / "s02.txt"
    text = path.read_text()
    path.write_text(f"Counts of s02\n{text}")
    assert_reads_as(load(tmp_path, group), frame, group)
    path.write_text(text.replace("G3\t4\t", "G3\t4\tx"))
    assert "s02.txt, line 4, column 3" in refusal(tmp_path, group)


@pytest.mark.parametrize("header", [["gene", "x", "y"], [*SIX, "x.bam", "y.bam"], [*SIX, "x", "y"]])
@pytest.mark.parametrize(
    "first", [lambda count: count + 1, lambda count: 0, lambda count: count % 29 // 28]
)
def test_a_file_of_two_samples_is_not_taken_for_its_last(tmp_path, frame, group, header, first):
    def program(genes):
        place = PLACE if len(header) > 3 else []
        return table([header], ([gene, *place, first(n), n] for gene, n in genes.items()))

    assert "join them into one table" in refusal(
        write_folder(tmp_path, frame, program, "{}"), group
    )


def test_the_gdcs_mirna_isoforms_are_passed_over(tmp_path, frame):
    measures = ["read_count", "reads_per_million_miRNA_mapped", "cross-mapped"]
    sheet = write_download(tmp_path / "old", pd.concat([frame, frame]))
    sheet["Tissue Type"] = list("aaabbb" * 2)
    for at, row in sheet.iterrows():
        genes, kind = frame.iloc[at % 6], "isoforms" if at > 5 else "mirnas"
        extra = ["isoform_coords"] if kind == "isoforms" else []
        rows = ([gene, *extra, 2 * count, count, "N"] for gene, count in genes.items())
        name = sheet.loc[at, "File Name"] = f"{at}.mirbase21.{kind}.quantification.txt"
        text = table([["miRNA_ID", *extra, *measures]], rows)
        for folder in ("both", kind):
            write_file(tmp_path / folder / row["File ID"] / name, text)
    sheet.to_csv(tmp_path / "sheet.tsv", sep="\t", index=False)
    for labels in (None, tmp_path / "sheet.tsv"):
        found = load(tmp_path / "both", labels, "Tissue Type")
        assert_reads_as(found, frame, "aaabbb")
        assert not found.warnings
    assert "'miRNA Expression Quantification'" in refusal(tmp_path / "isoforms", "Tissue Type")
    assert_reads_as(load(tmp_path / "mirnas", "Tissue Type"), frame, "aaabbb")


PROGRAMS = [made.gdc, made.salmon, made.kallisto, made.rsem, made.star, made.htseq]


@pytest.mark.parametrize("program", [*PROGRAMS, made.feature_counts])
def test_one_samples_file_or_folder_is_sent_to_the_whole_folder(tmp_path, frame, group, program):
    write_folder(tmp_path, frame, program, "{}/out.tsv.gz")
    for given in ("s00/out.tsv.gz", "s00"):
        assert re.search("one sample's file.*Give the folder", refusal(tmp_path / given, group))
    assert_reads_as(load(tmp_path, group), frame, group)


def test_tables_with_a_programs_columns_are_not_one_sample(tmp_path, frame, group):
    long = frame.rename_axis("sample").reset_index().melt("sample", None, "target_id", "tpm")
    long.assign(est_counts=1).to_csv(tmp_path / "long.csv", index=False)
    assert_reads_as(load(tmp_path / "long.csv", group, layer="tpm"), frame, group)
    three = frame.iloc[2:5].assign(N_unmapped=9).iloc[:, ::-1]
    three.T.to_csv(tmp_path / "three.tsv", sep="\t", index_label="gene")
    assert load(tmp_path / "three.tsv", group).samples == SAMPLES[2:5]


def test_kallistos_hdf5_is_read_where_there_is_no_text(tmp_path, frame, group):
    lengths = np.resize([500.0, 250.0], 30)
    for sample, genes in frame.iterrows():
        (tmp_path / sample).mkdir()
        with h5py.File(tmp_path / sample / "abundance.h5", "w") as file:
            file["est_counts"], file["aux/eff_lengths"] = genes.to_numpy(float), lengths
            file["aux/ids"] = np.array(SYMBOLS, "S8")
            file["bootstrap/bs0"] = genes.to_numpy(float) + 1
    rates = frame / lengths
    found = load(tmp_path, group)
    np.testing.assert_allclose(found.values, 1e6 * rates.div(rates.sum(axis=1), axis=0), 1e-5)
    assert tmp_path / "s00/abundance.h5" in found.files
    assert "one sample's file" in refusal(tmp_path / "s00/abundance.h5", group)
    write_folder(tmp_path, frame[2:4] / 2, made.kallisto, "{}/abundance.tsv")
    found = load(tmp_path, group, layer="est_counts")
    assert_reads_as(found, frame, group)
    assert not found.warnings


def star_with(share):
    def program(genes):
        first = (share(genes.name) * genes).astype(int)
        rows = ([gene, count, first[gene], count - first[gene]] for gene, count in genes.items())
        return table([[name, 9, 9, 9] for name in made.STAR_COUNTERS], rows)

    return program


@pytest.mark.parametrize(
    ("share", "layer", "better", "is_warned"),
    [
        (lambda sample: 0.02, "stranded_first", "stranded_second", True),
        (lambda sample: 0.98, "stranded_second", "stranded_first", True),
        (lambda sample: 0.02 if sample == "s04" else 0.98, "stranded_first", "unstranded", True),
        (lambda sample: 0.5 if sample > "s02" else 0.98, "stranded_first", "unstranded", True),
        (lambda sample: 0.5, "stranded_first", "unstranded", False),
    ],
)
def test_a_strand_with_few_reads(tmp_path, frame, group, share, layer, better, is_warned):
    write_folder(tmp_path, frame, star_with(share), "{}_ReadsPerGene.out.tab")
    found = load(tmp_path, group, layer=layer)
    message = found.warnings if is_warned else found.notes
    assert advised(message[message.index("misses many reads") :])[0] == {"layer": better}
    followed = load(tmp_path, group, layer=better)
    assert "misses many reads" not in followed.warnings + followed.notes
    assert (followed.values > 0.95 * frame.to_numpy()).all()


@pytest.mark.parametrize(("unassigned", "is_warned"), [(9_000, False), (400_000, True)])
def test_htseq_counts_of_the_wrong_strand(tmp_path, frame, group, unassigned, is_warned):
    for sample, genes in frame.iterrows():
        text = table([], [*genes.items(), ["__no_feature", unassigned]])
        (tmp_path / f"{sample}.gz").write_bytes(gzip.compress(text.encode()))
    assert ("the wrong strand" in load(tmp_path, group).warnings) == is_warned


def test_a_few_samples_that_each_have_a_programs_columns_are_a_matrix(tmp_path, frame, group):
    measures = ["read_count", "reads_per_million_miRNA_mapped"]
    rows = [["Hybridization REF", *frame.index.repeat(2)], ["miRNA_ID", *measures * len(frame)]]
    rows += [[gene, *map(str, values.repeat(2))] for gene, values in frame.items()]
    (tmp_path / "mirna.txt").write_text("".join("\t".join(row[:13]) + "\n" for row in rows))
    assert "--layer" in refusal(tmp_path / "mirna.txt", list("ababab"))

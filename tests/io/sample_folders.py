"""Small folders with a file for each sample, in each program's layout."""

import gzip
import uuid

import pandas as pd

STAR_COUNTERS = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]
HTSEQ_COUNTERS = ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"]


def table(header, rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in [*header, *rows])


def gdc(genes):
    """The default measure holds the given values, and each other one a multiple of them."""
    header = "gene_id gene_name gene_type unstranded stranded_first stranded_second "
    header += "tpm_unstranded fpkm_unstranded fpkm_uq_unstranded"
    rows = [[name, "", "", 9, 9, 9, "", "", ""] for name in STAR_COUNTERS]
    rows += [
        [g, g.lower(), "lncRNA", 2 * v, 3 * v, 4 * v, v, 5 * v, 6 * v] for g, v in genes.items()
    ]
    return table([["# gene-model: GENCODE v36"], header.split()], rows)


def salmon(genes):
    header = ["Name", "Length", "EffectiveLength", "TPM", "NumReads"]
    return table([header], ([g, 900, 750.5, v, 2 * v] for g, v in genes.items()))


def kallisto(genes):
    header = ["target_id", "length", "eff_length", "est_counts", "tpm"]
    return table([header], ([g, 900, 750.5, 2 * v, v] for g, v in genes.items()))


def rsem(genes, first="gene_id", second="transcript_id(s)"):
    header = [first, second, "length", "effective_length", "expected_count", "TPM", "FPKM"]
    return table([header], ([g, f"{g}a,{g}b", 9, 7, 2 * v, v, 3 * v] for g, v in genes.items()))


def htseq(genes):
    return table([], [*genes.items(), *([name, 9] for name in HTSEQ_COUNTERS)])


def star(genes):
    rows = [[name, 9, 9, 9] for name in STAR_COUNTERS]
    return table([], rows + [[g, v, 0, 2 * v] for g, v in genes.items()])


def feature_counts(genes):
    header = [
        ["# Program:featureCounts"],
        ["Geneid", "Chr", "Start", "End", "Strand", "Length", "s.bam"],
    ]
    return table(header, ([g, "1;1", "1;5", "4;9", "+;+", 9, v] for g, v in genes.items()))


def write_file(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = text if isinstance(text, bytes) else text.encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def write_folder(folder, frame, program, pattern):
    for sample, genes in frame.iterrows():
        write_file(folder / pattern.format(sample), program(genes))
    return folder


def write_download(folder, frame, cases=None, newer=True):
    """Returns the sample sheet, which is not written. The frame's index holds the Sample IDs."""
    rows = []
    for number, (sample, genes) in enumerate(frame.iterrows()):
        file_id = str(uuid.UUID(int=number + 1))
        name = f"{uuid.UUID(int=900 - number)}.rna_seq.augmented_star_gene_counts.tsv"
        write_file(folder / file_id / name, gdc(genes))
        write_file(folder / file_id / "logs" / f"{name}.parcel", b"\x80\x03\x00")
        is_normal = sample.endswith("11A")
        kind = {"Sample Type": "Solid Tissue Normal" if is_normal else "Primary Tumor"}
        if newer:
            kind = {"Tissue Type": "Normal" if is_normal else "Tumor", "Specimen Type": "Solid"}
        ids = {"Case ID": cases[number] if cases else sample[:12], "Sample ID": sample}
        rows.append({"File ID": file_id, "File Name": name, "Project ID": "P", **ids, **kind})
    write_file(folder / "MANIFEST.txt", table([["id", "filename", "md5", "size", "state"]], []))
    return pd.DataFrame(rows)

"""Columns about the samples other than the label."""

from xiscan.io.dataset import open_dataset


def test_further_columns_come_from_either_file_and_cost_no_sample(tmp_path):
    matrix, labels = tmp_path / "x.csv", tmp_path / "labels.csv"
    matrix.write_text("sample,site,G1,depth\na,u,1,10\nb,u,2,\nc,v,3,30\nd,v,4,40\n")
    labels.write_text("sample,group,age,donor,x,x\nd,B,4,q,,\nc,B,NA,q,,\nb,A,2,p,,\na,A,1,p,,\n")
    with open_dataset(matrix, labels, "group", columns=["age", "depth"]) as dataset:
        assert list(dataset.matrix.gene_ids) == ["G1"]
        assert not dataset.dropped
        assert dataset.columns["age"].texts() == ["1", "2", "", "4"]
        assert dataset.columns["depth"].texts() == ["10", "", "30", "40"]
        others = {name: "".join(factor.texts()) for name, factor in dataset.other_columns()}
    assert others == {"donor": "ppqq", "site": "uuvv"}

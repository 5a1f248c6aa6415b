"""Columns about the samples other than the label."""

from tests.io.helpers import load
from xiscan.io.dataset import open_dataset
from xiscan.io.options import InputOptions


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


def test_columns_that_are_added_later(frame, group):
    about = group.to_frame().assign(site=list("xxyyzz" * 2))
    with open_dataset(frame, about, "group", InputOptions(keep={"site": ["x", "y"]})) as data:
        more = data.with_columns(["site"])
        more.notes.append("its own")
        assert (data.other_names, more.other_names) == (["site"], [])
        assert more.columns["site"].texts() == list(about["site"])
        assert not data.columns and "its own" not in data.notes


def test_a_subset_is_chosen_as_keep_would(frame, group):
    about = group.to_frame().assign(site=list("xxxxxxxxyyyy"))
    options = InputOptions(min_class_size=3)
    with open_dataset(frame, about, "group", options) as data:
        design, dropped, _ = data.within(about["site"].to_numpy() == "x", "group")
        assert not data.dropped
    kept = load(frame, about, "group", keep="site=x", min_class_size=3)
    assert design.labels[0].classes == ("a", "b")
    assert design.labels[0].codes.tolist() == kept.design.labels[0].codes.tolist()
    assert dropped == {why: ids for why, ids in kept.dropped.items() if "--keep" not in why}

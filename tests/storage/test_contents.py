from fbdist.storage.contents import inside


def test_a_folder_holds_no_path_that_only_begins_with_its_name():
    paths = sorted(["t_1", "t_1.x/a", "t_1/a", "t_1/é/b", "t_10", "t_10/a", "t_0/a"])
    assert inside("t_1", paths) == ["t_1/a", "t_1/é/b"]
    assert inside("t", paths) == []

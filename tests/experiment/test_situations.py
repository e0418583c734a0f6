from torchgp.cli import main


def test_alike_labels_are_warned_of_in_groups_that_are_no_input(tmp_path, capsys):
    pens = ["north", "North", "south", "east"] * 3
    table = tmp_path / "pens.csv"
    table.write_text("pen,x,y\n" + "".join(f"{pen},{row / 7},{row % 5}\n" for row, pen in enumerate(pens)))
    model = "--no-training --noise-variance 1 --kernel Matern(lengthscale=1,variance=1)"
    options = f"--target y --ignore pen --groups pen {model} --out"
    assert main(["fit", str(table), *options.split(), str(tmp_path / "pens.tgp")]) == 0
    assert "'pen' has labels that are nearly alike" in capsys.readouterr().err

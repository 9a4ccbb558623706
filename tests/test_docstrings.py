"""What ``help()`` shows of every public function and class."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import gridlayers as gl

PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (("", gl), ("cases.", gl.cases), ("plot.", gl.plot))
    for name in module.__all__
}
METHODS = {
    f"{name}.{key}": getattr(each, key)
    for name, each in PUBLIC.items()
    if inspect.isclass(each)
    for key in vars(each)
    if not key.startswith("_") and inspect.isroutine(vars(each)[key])
    if ">>>" in str(getattr(each, key).__doc__)
}


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_the_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc((PUBLIC | METHODS)[name])
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert tried > 1 and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_described(name):
    each = PUBLIC[name]
    text = inspect.getdoc(each)
    labels = re.findall(r"^    ([\w, ]+):", text, flags=re.MULTILINE)
    described = {word for label in labels for word in label.split(", ")}
    if inspect.isfunction(each):
        assert "Returns:" in text
        wanted = set(inspect.signature(each).parameters)
    elif dataclasses.is_dataclass(each):
        wanted = {field.name for field in dataclasses.fields(each) if field.name[0] != "_"}
        wanted -= {"name"}
    else:  # Users never make a DispatchModel themselves.
        own = "__init__" in vars(each) and each is not gl.DispatchModel
        wanted = set(inspect.signature(each).parameters) if own else set()
    assert wanted <= described

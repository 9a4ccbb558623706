"""The script that runs Calamine in a process of its own, with a limit on its memory.

Calamine holds a sheet as the rectangle around its cells, and aborts if it cannot allocate that.
The arguments are the folder to import it from, the workbook, and the limit in bytes. The script
answers with the sheets' names, and then with the filled rows of each sheet that it is asked for.
Requests and answers are pickles. An answer is text if there is an error.
"""

import contextlib
import importlib
import pickle
import sys


def _answer(value: object) -> None:
    sys.stdout.buffer.write(pickle.dumps(value))
    sys.stdout.buffer.flush()


def _serve(folder: str, path: str, memory: int) -> None:
    sys.path.append(folder)
    calamine = importlib.import_module("python_calamine")
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        book = calamine.CalamineWorkbook.from_path(path)
        _answer(book.sheet_names)
        while True:
            sheet = book.get_sheet_by_name(pickle.load(sys.stdin.buffer))
            rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
            _answer([(line, row) for line, row in rows if row.count("") < len(row)])
    except (calamine.CalamineError, OSError) as error:
        _answer(str(error))


if __name__ == "__main__":
    _serve(sys.argv[1], sys.argv[2], int(sys.argv[3]))

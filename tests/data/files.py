"""Tables, written in each form that the readers take."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import openpyxl


def zipped(raw, names=("inside.txt",)):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, raw)
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def delimited(rows, delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows(rows)
    return file.getvalue()


PACKERS = [bytes, gzip.compress, bz2.compress, lambda raw: lzma.compress(raw, preset=0), zipped]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16"]

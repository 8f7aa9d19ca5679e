//! Workbooks.

use rust_xlsxwriter::{ExcelDateTime, Format, Formula, Workbook, Worksheet, XlsxError};

use crate::{check, read, refused};

/// Notes, a table under a title, and a sheet of odd cells.
pub(crate) fn workbook() -> Result<Vec<u8>, XlsxError> {
    let (mut workbook, dated) = (Workbook::new(), Format::new().set_num_format("dd/mm/yyyy hh:mm"));
    workbook.add_worksheet().set_name("Notes")?.write(0, 0, "Read me")?;
    let sheet = workbook.add_worksheet().set_name("Sales")?;
    sheet.write(1, 1, "Sales by day")?.write_row(3, 1, ["zip", "n", "price", "day", "at", "paid"])?;
    for (row, zip, price) in [(4, "00501", 1.234), (5, "a,\"b\"", 2.0)] {
        let day = ExcelDateTime::from_ymd(2024, 2, row as u8)?;
        sheet.write(row, 1, zip)?.write(row, 2, row)?.write(row, 3, price)?.write(row, 6, row == 4)?;
        sheet.write_with_format(row, 4, &day, &dated)?.write_with_format(
            row,
            5,
            &day.and_hms(10, 30, 0)?,
            &dated,
        )?;
    }
    let sheet = workbook.add_worksheet().set_name("Odd")?;
    sheet.write_row(0, 0, ["mixed", "id"])?.write(1, 0, 1.234)?.write(2, 0, "12,5")?.write(1, 1, 1.25e18)?;
    workbook.save_to_buffer()
}

#[test]
fn the_first_table_is_read_and_other_sheets_are_named() {
    let expected = "zip Utf8View, n Int64, price Float64, day Date32, at Timestamp(s), paid Boolean: \
                    00501|4|1.234|2024-02-04|2024-02-04T10:30:00|true, a,\"b\"|5|2.0|2024-02-05|2024-02-05T10:30:00|false";
    let warnings =
        ["the sheet \"Sales\" was read, and not [\"Notes\", \"Odd\"]", "the header was found on line 4"];
    check(read("t.xlsx", workbook().unwrap(), &[]), expected, &warnings);
    check(read("t.xlsx", workbook().unwrap(), &[("sheet", "2"), ("skip", "3")]), expected, &[]);
    refused(
        read("t.xlsx", workbook().unwrap(), &[("sheet", "x")]),
        "t.xlsx",
        "no sheet \"x\", only [\"Notes\"",
    );
}

#[test]
fn a_number_is_not_misread_for_the_text_beside_it() {
    let odd = |settings| read("t.xlsx", workbook().unwrap(), settings);
    check(
        odd(&[("sheet", "odd")]),
        "mixed Utf8View, id Float64: 1.234|1.25e18, 12,5|NULL",
        &["row 2 has a number too long"],
    );
    let settled = odd(&[("sheet", "odd"), ("decimal", ",")]);
    check(settled, "mixed Float64, id Float64: 1.234|1.25e18, 12.5|NULL", &["row 2"]);
}

/// A sheet with the columns `n` and `x`, of which `fill` writes the second.
fn sheet_of(rows: u32, fill: impl Fn(&mut Worksheet) -> Result<&mut Worksheet, XlsxError>) -> Vec<u8> {
    let mut workbook = Workbook::new();
    fill(workbook.add_worksheet().write_row(0, 0, ["n", "x"]).unwrap().write_column(1, 0, 1..=rows).unwrap())
        .unwrap();
    workbook.save_to_buffer().unwrap()
}

#[test]
fn formulas_that_were_never_worked_out_are_pointed_out() {
    let unsaved = sheet_of(3, |sheet| {
        sheet.set_formula_result_default("").write(1, 1, 7)?.write_column(
            2,
            1,
            ["=A3", "=A4"].map(Formula::new),
        )
    });
    let warning = "the column \"x\" has formulas that all have 0 or nothing";
    check(read("t.xlsx", unsaved, &[]), "n Int64, x Int64: 1|7, 2|NULL, 3|NULL", &[warning]);

    let zeros = sheet_of(1, |sheet| sheet.write(1, 1, Formula::new("=A2")));
    check(read("t.xlsx", zeros, &[]), "n Int64, x Int64: 1|0", &["\"x\" has formulas that all have 0"]);

    let saved = sheet_of(2, |sheet| {
        sheet.write_column(1, 1, ["0", "1"].map(|value| Formula::new("=A2-1").set_result(value)))
    });
    check(read("t.xlsx", saved, &[]), "n Int64, x Int64: 1|0, 2|1", &[]);
}

#[test]
fn an_error_or_a_unit_among_numbers_is_pointed_out() {
    for (numbers, strays) in [(1, 1), (2, 5), (2000, 10)] {
        for stray in ["#DIV/0!", "5 min"] {
            let bytes = sheet_of(numbers + strays, |sheet| {
                let cells = (0..strays).map(|_| Formula::new("=f()").set_result(stray));
                sheet.write_column(1, 1, 0..numbers)?.write_column(1 + numbers, 1, cells)
            });
            let warnings = read("t.xlsx", &bytes, &[]).unwrap().warnings;
            let warning = format!("the column \"x\" was read as text because of {stray:?}");
            assert!(warnings.len() == 1 && warnings[0].contains(&warning), "{warnings:?}");
            let settled = read("t.xlsx", &bytes, &[("nulls", stray)]).unwrap();
            assert!(settled.warnings.is_empty() && settled.schema.field(1).data_type().is_integer());
        }
    }
}

#[test]
fn dates_before_1900_count_back_from_the_epoch() {
    let dated = |days: &[f64], format: &str| {
        let format = Format::new().set_num_format(format);
        let bytes = sheet_of(days.len() as u32, |sheet| {
            sheet.set_column_format(1, &format)?.write_column(1, 1, days.iter().copied())
        });
        read("t.xlsx", bytes, &[])
    };
    let days = "n Int64, x Date32: 1|1890-01-01, 2|1899-12-29, 3|1900-01-01, 4|2024-01-01";
    check(dated(&[-3650.0, -1.0, 1.0, 45292.0], "yyyy-mm-dd"), days, &[]);
    check(dated(&[-3649.25], "yyyy-mm-dd hh:mm"), "n Int64, x Timestamp(s): 1|1890-01-01T18:00:00", &[]);
    check(dated(&[-1.5], "[h]:mm"), "n Int64, x Utf8View: 1|-36:00:00", &[]);
    check(dated(&[-0.25], "h:mm"), "n Int64, x Utf8View: 1|-06:00:00", &[]);
}

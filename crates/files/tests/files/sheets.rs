//! Workbooks.

use rust_xlsxwriter::{ExcelDateTime, Format, Workbook, XlsxError};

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

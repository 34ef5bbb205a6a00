use proptest::prelude::*;

use super::times::{self, Order, Times};
use super::*;
use crate::inspect::number::Format;

/// Each row as `line key=text …`, and the remarks.
fn read(bytes: impl AsRef<[u8]>) -> (Vec<String>, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), bytes).unwrap();
    let mut diagnostics = Diagnostics::default();
    let mut rows = Vec::new();
    let mut said = Vec::new();
    let mut table = Table::open(
        file.path(),
        Options::default(),
        &[&["user"]],
        &mut diagnostics,
    );
    while let Some(row) = table.as_mut().and_then(|table| table.row(&mut diagnostics)) {
        let cells: String = row
            .cells
            .iter()
            .map(|cell| format!(" {}={}", cell.heading.key, cell.text))
            .collect();
        rows.push(format!("{}{cells}", row.line));
    }
    diagnostics.write(&mut said).unwrap();
    (rows, String::from_utf8(said).unwrap())
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn encodings_separators_and_line_endings_give_the_same_row() {
    let files: [Vec<u8>; 8] = [
        "user,email\nzoë,z@example.com".into(),
        "\u{feff}User; E-Mail ;\r\n zoë ; \"z@example.com\";\r\n;;\r\n".into(),
        b"USER|EMAIL\rzo\xeb|z@example.com\r\x1a".into(),
        "user,email\r\r\nzoë,z@example.com\r\r\n".into(),
        utf16("\u{feff}user\temail\r\nzoë\tz@example.com\r\n"),
        utf16("user,email\nzoë,z@example.com\n"),
        "\n{\"User\": \"zoë\", \"email\": \"z@example.com\", \"totp\": null}\n\n".into(),
        utf16("\u{feff}\r\n{\"user\": \"zo\\u00eb\", \"email\": \"z@example.com\"}"),
    ];
    for file in files {
        let (rows, said) = read(&file);
        assert_eq!(rows, ["2 user=zoë email=z@example.com"], "{file:?}");
        assert!(!said.contains("error"), "{said}");
    }
}

#[test]
fn what_is_passed_over_or_assumed_is_noted_by_line() {
    let (rows, said) =
        read(b"sep=;\nStaff, March\n\nuser;team;floor\nzo\xeb;a,b;\nUser;Team;Floor\nbob;\n");
    assert_eq!(rows, ["5 user=zoë team=a,b", "7 user=bob"]);
    for note in [
        "line 2: passed over",
        "line 5: this is not UTF-8",
        "line 6: passed over",
        "line 7: it has fewer",
    ] {
        assert!(said.contains(note), "{said}");
    }
}

#[test]
fn a_row_that_cannot_be_read_is_named_and_the_rest_go_on() {
    let cases: [(&[u8], &str); 6] = [
        (
            b"user,note\na,\nb,\n2 users in all\n",
            "line 4: it has one cell under 2 headings",
        ),
        (
            b"user,note\na,\"two\nlines\"\nb,1,5\nc,x\n",
            "line 4: it has 3 cells under 2 headings",
        ),
        (
            b"user\nzo\xc3\xab\nzo\xeb\nc\n",
            "line 3: it is not in the encoding of the rest",
        ),
        (
            b"{\"user\":\"a\"}\n{\"user\":\"b\"\n{\"user\":\"c\"}",
            "line 2: the JSON ends too soon",
        ),
        (
            b"{\"user\":\"a\"}\n\"secret\"\n{\"user\":\"c\"}",
            "line 2: it is not one JSON object",
        ),
        (
            b"user\na\nb\n\"c\nd\n",
            "line 4: a quote is opened here and never closed",
        ),
    ];
    for (file, fault) in cases {
        let (rows, said) = read(file);
        assert_eq!(rows.len(), 2, "{rows:?}");
        assert!(said.contains(fault) && !said.contains("secret"), "{said}");
    }
}

#[test]
fn a_file_that_is_no_table_is_refused_with_the_cause() {
    let long = format!("user\n{}", "x".repeat(2 << 20));
    let cases = [
        ("name,email\na,b", "no column is named `user`"),
        ("user,User\na,b", "two columns are named `User`"),
        ("[{\"user\":\"a\"}]", "JSON array"),
        (
            "# March\n{\"user\":\"a\"}",
            "line 1: it is not JSON, but line 2 is",
        ),
        ("PK\x03\x04", "workbook"),
        (&long, "line 2: it is longer than 1 MiB"),
    ];
    for (file, fault) in cases {
        let (rows, said) = read(file);
        assert!(rows.is_empty() && said.contains(fault), "{said}");
    }
}

#[test]
fn lines_are_counted_across_chunks() {
    let (rows, _) = read(utf16(&format!("user\r\n{}", "zoë\r\n".repeat(30_000))));
    assert_eq!(
        (rows.len(), rows[29_999].as_str()),
        (30_000, "30001 user=zoë")
    );
}

#[test]
fn a_number_is_read_with_either_mark_unless_it_could_be_both() {
    let number = |text: &str, format| {
        let cell = Cell {
            heading: row::Heading::new("amount"),
            text: text.to_owned(),
            is_number: false,
        };
        cell.number(format)
            .map(|number| number.normalize().to_string())
    };
    for text in [
        "1234.5",
        "1234,5",
        "1,234.50",
        "1.234,50 €",
        "$1,234.5",
        "1 234,5",
        "1.2345E+03",
        "1,2345E+03",
    ] {
        assert_eq!(number(text, None).as_deref(), Ok("1234.5"), "{text}");
    }
    assert_eq!(number("5,025E+01", None).as_deref(), Ok("50.25"));
    assert!(number("1,234", None).unwrap_err().contains("--decimal"));
    assert_eq!(number("1,234", Some(Format::Comma)).as_deref(), Ok("1.234"));
}

fn times() -> Times {
    Times::new(&times::Options::default())
}

#[test]
fn one_instant_is_read_in_many_spellings() {
    let spellings = [
        "2026-03-14T15:30:00+01:00",
        "2026-03-14 14:30:00.000",
        "2026/03/14 14:30",
        "20260314T143000Z",
        "14.03.2026 14:30",
        "14/03/26 14:30",
        "3/14/2026 2:30 PM",
        "March 14th, 2026 at 2:30pm",
        "Sat, 14 Mar 2026 14:30:00 GMT",
        "Sat Mar 14 14:30:00 UTC 2026",
        "14/Mar/2026:09:30:00 -0500",
        "1773498600",
        "1773498600000",
        "46095.604167",
    ];
    for text in spellings {
        let (time, other) = times()
            .read(1, text, &mut Diagnostics::default())
            .expect(text);
        assert_eq!(
            (time.to_string().as_str(), time),
            ("2026-03-14T14:30:00.000Z", other),
            "{text}"
        );
    }
    for text in [
        "14:30",
        "2026-02-30",
        "2026-03-14 25:00",
        "2026-03-14 14:30 CET",
        "1.7735E+12",
        "7",
    ] {
        assert!(
            times().read(1, text, &mut Diagnostics::default()).is_err(),
            "{text}"
        );
    }
}

#[test]
fn a_later_date_settles_the_order_of_day_and_month_and_nothing_else_does() {
    let mut settled = times();
    let mut open = times();
    let mut diagnostics = Diagnostics::default();
    for text in ["01/02/2026", "01/13/2026"] {
        settled.read(1, text, &mut diagnostics).unwrap();
    }
    assert!(settled.read(3, "13/01/2026", &mut diagnostics).is_err());
    assert_eq!(
        (settled.order(&mut diagnostics), diagnostics.faults()),
        (Order::Mdy, 0)
    );
    open.read(1, "01/02/2026", &mut diagnostics).unwrap();
    open.order(&mut diagnostics);
    assert!(diagnostics.is_fatal());
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn quoted_cells_read_back_as_they_were(cell in "[a-c][a-cé,;\"\t\n ]{0,12}[a-c]", separator in "[,;\t]") {
        let (rows, said) = read(format!("user{separator}note\nx{separator}\"{}\"\n", cell.replace('"', "\"\"")));
        prop_assert_eq!((rows, said), (vec![format!("2 user=x note={cell}")], String::new()));
    }

    #[test]
    fn whatever_is_taken_for_a_time_can_be_shown(text in "[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}( [0-9:+pm-]{3,14})?") {
        if let Ok((time, _)) = times().read(1, &text, &mut Diagnostics::default()) {
            prop_assert_eq!(time.timestamp().as_millisecond(), time.0);
        }
    }
}

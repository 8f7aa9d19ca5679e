//! Text that is not Unicode.

use encoding_rs::Encoding;

use crate::{cells, check_text, read};

fn encoded(label: &str, text: &str) -> Vec<u8> {
    let (bytes, _, has_lost_letters) = Encoding::for_label(label.as_bytes()).unwrap().encode(text);
    assert!(!has_lost_letters, "{label}");
    bytes.into_owned()
}

#[track_caller]
fn check_words(label: &str, words: &str) {
    let rows: String = words.split(", ").map(|word| format!("{word};1\n")).collect();
    let expected = format!("word Utf8View, n Int64: {}|1", words.replace(", ", "|1, "));
    check_text(
        "t.csv",
        encoded(label, &format!("word;n\n{rows}")),
        &[],
        &expected,
        &["is not UTF-8, so the file was read as"],
    );
}

#[test]
fn the_letters_show_their_code_page() {
    for (label, words) in [
        ("windows-1251", "Москва, Санкт-Петербург, Новосибирск"),
        ("windows-1251", "Київ, Львів, Запоріжжя"),
        ("koi8-r", "Москва, Санкт-Петербург, Новосибирск"),
        ("ibm866", "Москва, Санкт-Петербург, Новосибирск"),
        ("shift_jis", "東京, 大阪, ソフトウェア, 表計算"),
        ("euc-jp", "東京, 大阪, ソフトウェア, ひらがなの名前"),
        ("gbk", "北京市, 上海市, 广州市, 深圳市, 石家庄市, 统计学"),
        ("big5", "臺北市, 高雄市, 新竹縣, 花蓮縣"),
        ("euc-kr", "서울특별시, 부산광역시, 청주시, 천안시"),
        ("windows-1253", "Αθήνα, Θεσσαλονίκη, Ηράκλειο"),
        ("windows-1255", "ירושלים, תל אביב, חיפה"),
        ("windows-1256", "القاهرة, الإسكندرية, الرياض"),
        ("windows-1250", "Łódź, Białystok, Częstochowa, Gdańsk, Dąbrowa Górnicza, Wrocław"),
    ] {
        check_words(label, words);
    }
}

#[test]
fn western_names_stay_western() {
    for words in [
        "Tromsø, Bodø, Ålesund, Bærum",
        "Hélène, Françoise, Noël, Benoît",
        "Müller, Größe, Österreich",
        "São Paulo, Goiânia, Maceió",
        "Peña, Muñoz, Ibáñez",
        "Þórður, Guðrún, Sigríður",
        "Gautier-la-Forêt, Sainte Hélène",
        "Pettersjøen, Sofiebø, Vildebø, it’s, µg",
        "from £5, from £7, ½ cup, Cádiz",
        "Forlì, Cantù, Niccolò",
        "±5°, ½×¾, ©®, 20°±2°",
        "£ sign, 20 °C, m², ½ cup, “so” – it’s",
    ] {
        check_words("windows-1252", words);
    }
}

#[test]
fn letters_far_down_a_file_count_too() {
    let text = "s\n".to_owned() + &"x\n".repeat(200_000) + "Нижний Новгород\nЕкатеринбург\n";
    let table = read("t.csv", encoded("windows-1251", &text), &[]).unwrap();
    assert_eq!(cells(&table)[200_000..], [["Нижний Новгород"], ["Екатеринбург"]]);
    assert!(table.warnings[0].contains("Windows-1251"));
}

//! Tests of reading and writing routes files.

use anyhow::Result;
use proptest::prelude::*;

use super::contents::{Route, Routes};
use super::options::ReadOptions;
use super::write::Writer;

fn read(file: impl AsRef<[u8]>) -> Result<Vec<String>> {
    let routes = Routes::read(file.as_ref(), "f", &ReadOptions::default())?;
    let line = |route: Route| {
        format!(
            "{} > {}",
            routes.fields.print(route.name),
            routes.actions[route.action(0).unwrap()]
        )
    };
    Ok(routes.iter().map(line).collect())
}

fn error(file: &str) -> String {
    format!("{:#}", read(file).unwrap_err())
}

const CLEAN: &str = "vlan,eth_dst,action\n100,00:12:36:94:03:ec,Büro\n\
                     0,02:00:00:00:00:01,a via 02:00:00:00:00:09\n";

#[test]
fn a_file_is_the_same_however_it_was_saved() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let texts = [
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "   "),
        CLEAN.replace(',', " , "),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",,\n,,,,\n\n"),
        CLEAN.trim_end().into(),
        format!("\u{feff}{CLEAN}"),
        format!("sep=!\n{}", CLEAN.replace(',', "!")),
        format!("\"{}\"", CLEAN.trim_end().replace(',', "\", \"").replace('\n', "\"\n\"")),
        format!("\"VLAN table of sw1\nMAC list,,\n\n{CLEAN}"),
        format!("# a, \"quote\n{}  # another,\"\n", CLEAN),
        format!("{CLEAN}{CLEAN}"),
        "VLAN ID;MAC Address;Port\n100,0;'0012.3694.03EC;Büro\n\
         0x0;=\"020000000001\";a VIA 2-0-0-0-0-9 # router\n"
            .into(),
        "Note,ACTION,Vlan,name,Eth_Dst\n\"two\nlines\",Büro,100,x,001236-9403ec,\n\
         ,a via 2:0:0:0:0:9,0,,2:0:0:0:0:1,\n"
            .into(),
    ];
    let others = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    let expected = read(CLEAN).unwrap();
    assert_eq!(expected[0], "100,00:12:36:94:03:ec > Büro");
    for file in texts.map(String::into_bytes).into_iter().chain(others) {
        assert_eq!(
            read(&file).map_err(|error| error.to_string()),
            Ok(expected.clone()),
            "{}",
            String::from_utf8_lossy(&file)
        );
    }
}

#[test]
fn protocols_and_whole_prefixes_are_read() {
    let file = "src_ip,dst_ip,protocol,sport,dport,action\n10.0.0.1/32,10.0.0.2,TCP,1,2,a\n\
                ::1/128,[::2],udp,1,2,b\n";
    assert_eq!(read(file).unwrap(), ["10.0.0.1,10.0.0.2,6,1,2 > a", "::1,::2,17,1,2 > b"]);
}

#[test]
fn another_code_page_can_be_named() {
    let options =
        ReadOptions { encoding: Some(encoding_rs::WINDOWS_1251), ..ReadOptions::default() };
    let routes =
        Routes::read(&*encoding_rs::WINDOWS_1251.encode("2:0:0:0:0:1,порт\n").0, "f", &options)
            .unwrap();
    assert_eq!(routes.actions[0].to_string(), "порт");
}

#[test]
fn what_is_damaged_or_ambiguous_is_refused_with_its_line_and_cause() {
    for (file, start, cause) in [
        ("eth_dst,action\r\r# note\r2.00E+10,a\r", "f:4: ", "spreadsheet"),
        ("ip_dst,action\n10.0.0.0/24,a", "f:2: ", "only exact matches"),
        ("ip_dst,action\n10.0.0.010,a", "f:2: ", "leading zeros"),
        ("ip_src,ip_dst,action\n::1,10.0.0.1,a", "f:2: ", "one IPv4 and one IPv6"),
        ("vlan,action\n1,a\n4096,a\n", "f:3: ", "0 to 4095"),
        ("vlan,action\n1,a\n#N/A,a\n", "f:3: ", "#N/A"),
        ("eth_type,action\n0800,a\n", "f:2: ", "hex is written with 0x"),
        ("2:0:0:0:0:zz,a\n2:0:0:0:0:1,a\n", "f:1: ", "not a MAC"),
        ("2:0:0:0:0:1,a,b\n", "f:1: ", "a+b"),
        ("eth_dst,action\n2:0:0:0:0:1,\n", "f:2: ", "action is missing"),
        ("eth_dst,action,note\n2:0:0:0:0:1,a,\"x\n2:0:0:0:0:2,a,y\n", "f:2: ", "never closes"),
        (
            "eth_dst,action,note\n2:0:0:0:0:1,a,\"x\n2:0:0:0:0:2,a,y\"\n",
            "f:2: ",
            "takes in the routes below",
        ),
        ("eth_dts,action\n2:0:0:0:0:1,a\n", "f:1: ", "names no field"),
        ("eth_dst,edge,core\n2:0:0:0:0:1,a,b\n", "f:1: ", "--switch"),
        ("PK\x03\x04", "cannot read f", "save it as CSV"),
    ] {
        let error = error(file);
        assert!(error.starts_with(start) && error.contains(cause), "{file:?}: {error}");
    }
    assert!(error(&"x".repeat(1 << 20)).contains("a line is longer"));
}

#[test]
fn the_first_several_errors_are_reported() {
    let error = error(&format!("eth_dst,action\n{}", "bad,a\n".repeat(25)));
    assert!(
        ["25 errors", "f:2:", "f:11:", "and 15 more"].iter().all(|part| error.contains(part)),
        "{error}"
    );
}

proptest! {
    #[test]
    fn what_is_written_reads_back_and_is_no_formula(
        names in prop::collection::btree_set("[-=+@'\"#,; \tax/é]{1,6}", 1..8),
    ) {
        let (fields, mut file) = ("text".parse().unwrap(), Vec::new());
        let mut writer = Writer::new(&mut file, &fields, &["action"]).unwrap();
        names.iter().for_each(|name| writer.row(name.as_bytes(), &["a"]).unwrap());
        writer.finish().unwrap();

        prop_assert_eq!(
            read(&file).unwrap(),
            names.iter().map(|name| format!("{name} > a")).collect::<Vec<_>>()
        );
        let mut cells = csv::Reader::from_reader(&file[..])
            .into_records()
            .map(|record| record.unwrap()[0].to_owned());
        prop_assert!(cells.all(|cell| !cell.starts_with(['=', '+', '-', '@', '\t'])));
    }

    #[test]
    fn any_file_gives_whole_names_or_an_error(
        parts in prop::collection::vec(prop::sample::select(vec![
            "vlan", "eth_dst", "action", "sep=", "1", "2:0:0:0:0:1",
            ",", ";", " ", "\"", "#", "\n", "\r", "\u{feff}", "via",
        ]), 0..30),
    ) {
        if let Ok(routes) = Routes::read(parts.concat().as_bytes(), "f", &ReadOptions::default()) {
            prop_assert!(routes.iter().all(|route|
                routes.fields.values(route.name).count() == routes.fields.fields().len()
            ));
        }
    }
}

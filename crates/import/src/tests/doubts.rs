//! Tests of the tables that can be read in two ways, and of the choices that settle them.

use super::support::{assert_refused, columns, imported_with};
use crate::{ColumnChoice, Options};

/// Checks that `table` is refused with `words`, and that `choices` then give `route`.
#[track_caller]
fn assert_settled(table: &str, words: &[&str], choices: &[&str], route: &str) {
    assert_refused(table, &Options::default(), words);
    assert_eq!(imported_with(table, &columns(choices)), (vec![route.into()], 0));
}

#[test]
fn two_columns_of_ports_or_vlans_are_refused() {
    let ports = "MAC             In Port  Out Port\n0200.0000.0001  p1       p2";
    let words = ["line 2", "`In Port`", "`Out Port`"];
    assert_settled(ports, &words, &["port=out port"], "02:00:00:00:00:01,p2");
    let vlans = "MAC             S-VLAN  C-VLAN  Port\n0200.0000.0001  8       9       p1";
    assert_settled(vlans, &["`S-VLAN`", "`C-VLAN`"], &["vlan=S-VLAN"], "8,02:00:00:00:00:01,p1");
}

#[test]
fn a_word_that_suits_two_columns_equally_is_refused() {
    let table = "MAC VLAN Port Type\n0200.0000.0001 7 dynamic";
    let words = ["line 2", "`7`", "`VLAN`", "`Port`"];
    assert_settled(table, &words, &["port=2", "vlan=none"], "02:00:00:00:00:01,7");
}

#[test]
fn a_word_after_the_port_is_not_taken_for_another_port() {
    let table = "VLAN  MAC             Port\n8     0200.0000.0001  p1    red1";
    assert_settled(table, &["`red1`"], &["port=3"], "8,02:00:00:00:00:01,p1");
}

#[test]
fn numbers_without_a_heading_are_refused() {
    let words = ["line 1", "`300` or `7`"];
    assert_settled("* 8  0200.0000.0001  300  7", &words, &["port=4"], "8,02:00:00:00:00:01,7");
    assert_settled(
        "0200.0000.0001  p1  8",
        &["vlan", "`8`"],
        &["vlan=-1"],
        "8,02:00:00:00:00:01,p1",
    );
}

#[test]
fn addresses_and_ports_under_unknown_headings_are_refused() {
    let table = "VLAN  Adresse         Anschluss\n8     0200.0000.0001  p1";
    let choices = ["mac=Adresse", "port=Anschluss"];
    assert_settled(table, &["line 2", "mac=Adresse"], &choices, "8,02:00:00:00:00:01,p1");
    assert_refused(table, &columns(&choices[..1]), &["port=Anschluss"]);
    let arp = "Nachbar    MAC             Port\n192.0.2.1  0200.0000.0001  p1";
    assert_settled(arp, &["ip=Nachbar"], &["ip=Nachbar"], "192.0.2.1,p1 via 02:00:00:00:00:01");
}

#[test]
fn a_table_in_which_only_some_rows_have_an_ip_address_is_refused() {
    let table = "Port  MAC             IP\np1    0200.0000.0001\np2    0200.0000.0002  192.0.2.2";
    assert_refused(table, &Options::default(), &["line 3", "ip=none"]);
    assert_eq!(imported_with(table, &columns(&["ip=none"])).0.len(), 2);
    assert_eq!(
        imported_with(table, &columns(&["ip=IP"])).0,
        ["192.0.2.2,p2 via 02:00:00:00:00:02"]
    );
}

#[test]
fn a_choice_that_cannot_be_right_is_refused() {
    let table = "VLAN  MAC             Port\n8     0200.0000.0001  p1";
    assert_refused(table, &columns(&["vlan=Tag"]), &["no row has a vlan"]);
    assert_refused(table, &columns(&["vlan=9"]), &["line 2", "no word 9"]);
    assert_refused(table, &columns(&["port=2"]), &["line 2", "cannot be the port"]);
    for choice in ["port", "age=2", "port=0", "port="] {
        assert!(choice.parse::<ColumnChoice>().is_err(), "{choice}");
    }
}

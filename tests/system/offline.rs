//! Tests of `concise build` and `concise lookup`.

use crate::support::Lab;

const ROUTES: &str =
    "eth_dst,action\n02:00:00:00:00:01,left\n02:00:00:00:00:02,Gi1/0/13\n02:00:00:00:00:03,drop\n";

fn built() -> Lab {
    let lab = Lab::new();
    lab.write("routes.csv", ROUTES);
    lab.run("concise build routes.csv -o table.img --seed 1");
    lab
}

#[test]
fn an_image_answers_for_its_names_and_holds_none() {
    let lab = built();
    assert_eq!(
        lab.run("concise lookup table.img 0200.0000.0002 2:0:0:0:0:1 02:00:00:00:00:04"),
        "Gi1/0/13\nleft\nunknown\n"
    );
    lab.write("names", "02:00:00:00:00:03\r\n\r\nff:ff:ff:ff:ff:ff\r\n02:00:00:00:00:01");
    assert_eq!(lab.run("concise lookup table.img < names"), "drop\nunknown\nleft\n");
    assert!(!lab.read("table.img").windows(6).any(|bytes| bytes == [2, 0, 0, 0, 0, 1]));
    lab.refused("concise lookup table.img 02:00", 1, &["`02:00` is not a MAC"]);
}

#[test]
fn a_seed_fixes_the_image_and_no_seed_varies_it() {
    let lab = built();
    lab.run("concise build - -o same.img --seed 1 < routes.csv");
    lab.run("concise build routes.csv -o other.img");
    assert_eq!(lab.read("same.img"), lab.read("table.img"));
    assert_ne!(lab.read("other.img"), lab.read("table.img"));
}

#[test]
fn bad_routes_are_refused_by_line_and_the_old_image_stays() {
    let lab = built();
    let before = lab.read("table.img");
    let refused = |extra: &str, flags: &str, words: &[&str]| {
        lab.write("bad.csv", format!("{ROUTES}{extra}"));
        lab.refused(&format!("concise build bad.csv -o table.img {flags}"), 1, words);
    };
    refused("02:00:00:00:zz:01,left\n", "", &["bad.csv:5:", "02:00:00:00:zz:01"]);
    refused("0200.0000.0001,right\n", "", &["bad.csv:5:", "two actions", "line 2"]);
    refused("", "--cell-bits 1", &["bad.csv:4:", "3 different actions", "--cell-bits 2"]);
    assert_eq!(lab.read("table.img"), before);
    lab.refused("concise build routes.csv -o routes.csv", 1, &["would overwrite"]);
    lab.refused("concise build missing.csv -o x", 1, &["missing.csv", "No such file"]);
    lab.refused("concise build routes.csv -o x --cell-bits 3", 2, &["1, 2, 4, 8, 16 or 32"]);
    lab.refused("concise build routes.csv -o x --cells-per-name 2", 2, &["2.08"]);
}

#[test]
fn the_same_row_twice_is_one_route() {
    let lab = built();
    lab.write("twice.csv", format!("{ROUTES}{ROUTES}"));
    lab.run("concise build twice.csv -o twice.img --seed 1");
    assert_eq!(lab.read("twice.img"), lab.read("table.img"));
}

#[test]
fn a_damaged_image_is_refused() {
    let lab = built();
    let image = lab.read("table.img");
    for at in [0, 10, 20, image.len() / 2, image.len() - 1] {
        let mut changed = image.clone();
        changed[at] ^= 0x10;
        for damaged in [&changed[..], &image[..at]] {
            lab.write("bad.img", damaged);
            lab.refused("concise lookup bad.img 02:00:00:00:00:01", 1, &["bad.img", "damaged"]);
        }
    }
    lab.write("new.img", [&image[..8], &[4], &image[9..]].concat());
    lab.refused("concise lookup new.img", 1, &["format 4", "newer release"]);
}

#[test]
fn a_name_can_be_any_text() {
    let lab = Lab::new();
    lab.write("files.csv", "path,action\n/etc/hosts,a\n\"/srv/a, b/ü.txt\",b\n'=1+1,c\n");
    lab.run("concise build files.csv -o files.img --cell-bits 32");
    assert_eq!(
        lab.run("concise lookup files.img '/srv/a, b/ü.txt' /etc/hosts /etc/Hosts =1+1"),
        "b\na\nunknown\nc\n"
    );
}

#[test]
fn a_name_is_its_rows_fields_in_the_headers_order_or_else_the_usual_one() {
    let lab = Lab::new();
    lab.write("routes.csv", "eth_dst,vlan,action\n02:00:00:00:00:01,100,left\n");
    lab.run("concise build routes.csv -o table.img --cell-bits 32");
    assert_eq!(
        lab.run("concise lookup table.img 2:0:0:0:0:1,100 100,2:0:0:0:0:1 2:0:0:0:0:1,101"),
        "left\nleft\nunknown\n"
    );
    lab.refused("concise lookup table.img 2:0:0:0:0:1", 1, &["has 2: eth_dst,vlan"]);
}

#[test]
fn long_work_shows_its_progress_only_on_a_terminal() {
    needs!("script");
    let lab = Lab::new();
    // Both builds wait for the end of their input until the one on the terminal shows its progress.
    let input =
        "echo 02:00:00:00:00:01,a; until grep -qs B[[:space:]]read typescript; do sleep 0.05; done";
    let build = format!("sh -c \"({input}) | concise build - -o table.img 2>&1\"");
    let piped = lab.start(&build);
    let shown = lab.run(&format!("env TERM=xterm script -qefc '{build}' typescript"));
    assert!(!piped.finish().contains("B read"));
    assert!(shown.contains("B read") && shown.contains("wrote table.img"), "{shown}");
}

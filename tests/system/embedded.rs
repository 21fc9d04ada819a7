//! Tests of the C library that `scripts/library` builds, and of the Click element that uses it.

use crate::support::frames::{frame, frames, pcap};
use crate::support::{Lab, eventually, skipped};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

macro_rules! lab_with_library {
    ($($program:expr),*) => {{
        needs!("pkg-config" $(, $program)*);
        let lab = Lab::new();
        if !lab.succeeds("pkg-config concise") {
            return skipped("needs CONCISE_LIBRARY, the folder that scripts/library prints");
        }
        lab
    }};
}

#[test]
fn the_header_is_the_one_that_the_source_gives() {
    let config =
        cbindgen::Config::from_file(format!("{CHECKOUT}/crates/capi/cbindgen.toml")).unwrap();
    let source = format!("{CHECKOUT}/crates/capi/src/lib.rs");
    let (mut header, path) = (Vec::new(), format!("{CHECKOUT}/include/concise.h"));
    cbindgen::Builder::new()
        .with_config(config)
        .with_src(source)
        .generate()
        .unwrap()
        .write(&mut header);
    if std::env::var_os("CONCISE_WRITE_HEADER").is_some() {
        std::fs::write(&path, &header).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == header, "run this test with CONCISE_WRITE_HEADER=1");
}

#[test]
fn a_c_program_reads_right_on_several_threads_while_routes_change_and_is_clean_under_valgrind() {
    let lab = lab_with_library!("cc", "valgrind");
    let compile = format!(
        "cc -std=c11 -Wall -Wextra -Werror -O1 -g -pthread {CHECKOUT}/tests/c/readers.c $(pkg-config --cflags concise)"
    );
    let folder = "$(pkg-config --variable=libdir concise)";
    lab.run(&format!("{compile} -o shared $(pkg-config --libs concise) -Wl,-rpath,{folder}"));
    lab.run(&format!("{compile} -o static {folder}/libconcise.a -lm"));
    assert!(!lab.run("ldd shared").contains("librte"));
    let via = "a via 02:00:00:00:00:09";
    let routes = [(1, ""), (3, " vlan 20"), (9, " vlan 0")];
    lab.write(
        "via.csv",
        routes.map(|(last, vlan)| format!("2:0:0:0:0:{last},{via}{vlan}\n")).concat(),
    );
    lab.run("concise build via.csv -o routes.img --cell-bits 32");

    for (file, odd, others) in [("b.csv", "b", 0..3000), ("c.csv", "c", 2000..2500)] {
        let port = |number: u64| if number % 2 == 1 { odd } else { "a" };
        let numbers = (0..600).chain(others.map(|other| 1000 + other));
        lab.write(
            file,
            numbers
                .map(|number| format!("{:012x},{}\n", 2 << 40 | number, port(number)))
                .collect::<String>(),
        );
    }
    let mut controller =
        lab.start("concise controller --state state --switch s=c.sock --routes b.csv");
    controller.await_log("controlling");
    let valgrind = "valgrind -q --fair-sched=yes --leak-check=full --error-exitcode=1";
    for line in ["./static".into(), format!("{valgrind} ./shared")] {
        let (mut program, mut files) = (lab.start(&line), ["c.csv", "b.csv"].into_iter().cycle());
        eventually("it has seen enough", || {
            lab.run(&format!("concise route load --replace {}", files.next().unwrap()));
            !program.is_running()
        });
        program.finish();
    }
}

/// Builds the element in the lab, and returns the command that runs Click with it.
fn click(lab: &Lab) -> &'static str {
    lab.run(&format!("make -f {CHECKOUT}/click/Makefile"));
    "env CLICKPATH=$PWD: click"
}

#[cfg(feature = "dpdk")]
#[test]
fn click_sends_a_capture_where_the_forwarder_does() {
    let lab = lab_with_library!("click-buildtool", "make");
    let click = click(&lab);
    lab.run("concise traffic --names 3000 --to 'a,b,a+b,flood,drop,in,a|b*2,b via 02:00:00:00:00:09 vlan 20' --write-routes routes.csv --pcap known.pcap");
    lab.run("concise build routes.csv -o routes.img --cell-bits 32");
    let odd = [0x0600_0000_0001, 0xffff_ffff_ffff, 0x0100_5e00_0001, 0x0180_c200_0002]
        .map(|dst| frame(dst, 0, 60));
    lab.write("in.pcap", pcap(&[&frames(&lab.read("known.pcap"))[..], &odd].concat()));

    lab.run("concise forward --image routes.img --port in=pcap:in=in.pcap --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap");
    lab.write(
        "run.click",
        "require(package concise);
         FromDump(in.pcap, STOP true) -> s :: Concise(in a b, IMAGE routes.img);
         s[0] -> Discard; s[1] -> ToDump(click-a.pcap, SNAPLEN 0); s[2] -> ToDump(click-b.pcap, SNAPLEN 0);
         s[3] -> ToDump(unknown.pcap, SNAPLEN 0);
         DriverManager(wait, print \"$(s.sent) $(s.unknown) $(s.dropped) $(s.names)\");",
    );
    assert_eq!(lab.run(&format!("{click} run.click")), "2252 1 751 3000\n");
    for port in ["a", "b"] {
        assert!(
            frames(&lab.read(&format!("click-{port}.pcap")))
                == frames(&lab.read(&format!("{port}.pcap")))
        );
    }
    assert_eq!(frames(&lab.read("unknown.pcap")), odd[..1]);

    // Run the paper's configuration with the commands that its first lines give.
    let paper = format!("{CHECKOUT}/click/paper.click");
    let said = lab
        .run(&format!("sh -ec \"$(sed -n 's|^//   concise|concise|p' {paper}); {click} {paper}\""));
    assert_eq!(said, "a 25000, b 25000, c 25000, d 25000, unknown 0\n");
}

#[test]
fn click_follows_a_change_of_route() {
    let lab = lab_with_library!("click-buildtool", "make");
    let click = click(&lab);
    let data = hex::encode(frame(0x0200_0000_0001, 0, 60));
    lab.write(
        "run.click",
        format!(
            "require(package concise);
             RatedSource(\\<{data}>, RATE 1000, LIMIT 60000) -> s :: Concise(in a b, CONTROL c.sock);
             s[0] -> Discard; s[1] -> Print(a, 0) -> Discard; s[2] -> Print(b, 0) -> Discard;
             s[3] -> Print(unknown, 0) -> Discard;"
        ),
    );
    let mut router = lab.start(&format!("{click} run.click"));
    router.await_log("unknown:");
    let mut controller = lab.start("concise controller --state state --switch s=c.sock");
    controller.await_log("s: connected");
    for port in ["a", "b"] {
        lab.run(&format!("concise route set 02:00:00:00:00:01 {port}"));
        router.await_log(&format!("{port}:"));
    }
    let log = router.log();
    let mut outputs: Vec<_> =
        log.lines().filter_map(|line| Some(line.split_once(':')?.0)).collect();
    outputs.dedup();
    assert_eq!(outputs, ["unknown", "a", "b"]);
}

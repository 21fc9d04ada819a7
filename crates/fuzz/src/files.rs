//! The fuzz targets for text files: routes files, and the tables that `concise import` reads.

use import::Options;
use model::action::Action;
use model::layout::Layout;
use model::name::Match;
use model::routes::{ReadOptions, Routes, Writer};
use model::table::Width;
use othello::Builder;

/// Reads `input` as a routes file. Checks that the routes read back unchanged after they are
/// written, and that a table built from them gives each name its action.
pub fn routes(input: &[u8]) {
    let for_switches = vec!["s1".parse().unwrap(), "s2".parse().unwrap()];
    for switches in [Vec::new(), for_switches] {
        let Ok(routes) =
            Routes::read(input, "input", &ReadOptions { switches, ..ReadOptions::default() })
        else {
            continue;
        };
        let first = first_column(&routes);
        assert_reads_back(&routes.fields, &first);
        let layout = [Layout::Othello, Layout::Compact][input.len() % 2];
        let image = routes.build(layout, Builder::new().seed(1), Width::default()).unwrap();
        for (name, action) in &first {
            assert_eq!(&routes.fields.parse(&routes.fields.print(name)).unwrap(), name);
            assert_eq!(image.schema.actions[image.get(name).unwrap()].as_ref(), Some(action));
        }
    }
}

/// Imports `input` as another device's table. Checks that every row becomes a route or is listed as
/// left out, and that the routes make a valid routes file.
pub fn import(input: &[u8]) {
    for tunnel in [None, "vx".parse().ok()] {
        let options = Options { tunnel, ..Options::default() };
        let Ok(import) = import::import(input, &options) else { continue };
        let left_out: usize = import.left_out.values().map(Vec::len).sum();
        assert_eq!(import.routes.len() + left_out, import.rows);
        assert_reads_back(&import.fields, &import.routes);
    }
}

fn first_column(routes: &Routes) -> Vec<(Vec<u8>, Action)> {
    let all = routes.iter();
    all.filter_map(|route| Some((route.name.into(), routes.actions[route.action(0)?].clone())))
        .collect()
}

fn assert_reads_back(fields: &Match, routes: &[(Vec<u8>, Action)]) {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, fields, &["action"]).unwrap();
    routes.iter().for_each(|(name, action)| writer.row(name, &[&action.to_string()]).unwrap());
    writer.finish().unwrap();
    let again = Routes::read(&file[..], "written", &ReadOptions::default()).unwrap();
    assert_eq!((&again.fields, &first_column(&again)[..]), (fields, routes));
}

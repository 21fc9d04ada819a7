//! Tests of the importer on small dumps of each kind, whose rows are all made up.

mod doubts;
mod forms;
mod neighbours;
mod pastes;
mod support;
mod tables;
mod tunnels;
mod wrapping;

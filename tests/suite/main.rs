//! Tests with real processes, signals and files. They share one binary, since linking is slow.
//! Add a module for each topic, and see [`harness`] for how to write a test.

#[macro_use]
mod harness;

mod background;
mod batches;
mod bench;
mod bursts;
mod cache;
mod cleanup;
mod closed_streams;
mod cost;
mod ctl;
mod death;
mod drops;
mod embedded;
mod faults;
mod full_disks;
mod guards;
mod injected;
mod installation;
mod load;
mod loaders;
mod logged;
mod model;
mod optimistic;
mod other_users;
mod outside_changes;
mod overlay;
mod policies;
mod pools;
mod recordings;
mod relation_table;
mod relations;
mod renames;
mod replay;
mod rings;
mod segments;
mod settings;
mod shared;
mod sim;
mod slow_disk;
mod spawn;
mod sql;
mod stop;
mod streams;
mod syncs;
mod temporary;
mod traces;
mod warmth;

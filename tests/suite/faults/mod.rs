//! Failures that users of similar systems have met, each as a numbered row.

mod backends;
mod daemons;
mod files;
mod resources;
mod socket;

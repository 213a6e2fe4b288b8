//! Failures that users of similar systems have met.

mod backends;
mod daemons;
mod files;
mod resources;
mod socket;

//! Lending slots to the work of many threads.
//!
//! A session is for one thread at a time. A [`Lender`] keeps a few, each at a *desk*, and lends one to
//! each piece of work: a call, a batch, or all the open views of one thread.
//!
//! Invariants:
//!
//! 1. A session, and all that came from it, is touched only by the thread that has entered its desk.
//! 2. A desk keeps its session until its views and its batch are gone.
//! 3. A thread's calls go to the desk that has its views, so that it can latch a page twice.
//! 4. A process keeps one slot, or none if its terms say so. It gives up the others when they are idle,
//!    or wanted elsewhere.

#[allow(unsafe_code)]
mod desk;
mod desks;
#[allow(unsafe_code)]
mod kept;
#[allow(unsafe_code)]
mod lender;
mod queue;
mod recipe;
mod sync;
mod terms;

pub use desk::{Holding, Need, Visit};
pub use kept::Kept;
pub use lender::Lender;
pub use recipe::Recipe;
pub use terms::Terms;

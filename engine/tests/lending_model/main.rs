//! Model-checks desks and what is kept from them with loom. They are the crate's own source files,
//! compiled against a session that fails the model if two threads touch it without one happening before
//! the other, or if a guard outlives it. Their `Send` and `Sync`, and the `'static` of what is kept, rest
//! on just that.
#![allow(dead_code, reason = "the models use only part of each source file")]
#![allow(unsafe_code, reason = "it is what is being checked")]

#[path = "../../src/lending/desk.rs"]
mod desk;
#[path = "../../src/lending/kept.rs"]
mod kept;
mod stand_ins;

use desk::{Desk, Holding, Room, Visit};
use kept::Kept;
use loom::thread::spawn;
use stand_ins::session::{Guard, Session, World};
use stand_ins::{error, lender, queue, session, sync, sys};
use std::sync::Arc;

fn check(model: impl Fn(Visit) + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(2);
    builder.check(move || {
        let world = Arc::new(World::default());
        model(Desk::open(Session::new(&world), &Arc::new(Room::default())));
        assert!(world.has_given_up_slot(), "a closed desk has kept its session");
    });
}

fn keep(visit: &Visit, holding: Holding) -> Kept<Guard> {
    // SAFETY: the guard borrows from the session only.
    unsafe { Kept::new(&lender::Lender, visit, holding, visit.session().guard()) }
}

fn call(desk: &Arc<Desk>) -> Option<Visit> {
    desk.try_enter().filter(Visit::begin_work).inspect(|visit| visit.session().touch())
}

#[test]
fn a_view_is_dropped_by_one_thread_while_another_calls_and_closes() {
    check(|visit| {
        let (view, desk) = (keep(&visit, Holding::View), visit.desk.clone());
        let dropper = spawn(move || drop(view));
        visit.session().touch();
        drop(visit);
        drop(call(&desk));
        desk.close();
        dropper.join().unwrap();
    });
}

#[test]
fn two_threads_drop_views_while_a_third_waits_inside() {
    check(|visit| {
        let (views, desk) = ([(); 2].map(|()| keep(&visit, Holding::View)), visit.desk.clone());
        desk.close();
        let droppers = views.map(|view| spawn(move || drop(view)));
        visit.while_waiting(None);
        drop(visit);
        droppers.into_iter().for_each(|dropper| dropper.join().unwrap());
    });
}

#[test]
fn a_batch_moves_to_another_thread_while_its_desk_is_used_and_closed() {
    check(|visit| {
        let (mut batch, desk) = (keep(&visit, Holding::Batch), visit.desk.clone());
        drop(visit);
        let user = spawn(move || {
            // SAFETY: nothing leaves.
            unsafe {
                batch.with(&lender::Lender, |_, guard| {
                    guard.touch();
                    Ok(())
                })
            }
            .unwrap();
        });
        drop(call(&desk));
        desk.close();
        user.join().unwrap();
    });
}

#[test]
fn the_janitor_never_takes_the_session_from_under_a_new_view() {
    check(|visit| {
        let desk = visit.desk.clone();
        drop(visit);
        let idle = desk.clone();
        let janitor = spawn(move || idle.close_if_idle(false));
        let view = call(&desk).map(|visit| keep(&visit, Holding::View));
        janitor.join().unwrap();
        drop(view);
        desk.close();
    });
}

//! The binding between R and the core: one entry point, which takes a list and returns a list.
//! Failures and panics come back as data, because raising an R error from here would skip destructors.

mod answer;
mod constrained;
mod fit;
mod guard;
mod job;
mod matrix;
mod reply;
mod request;
mod results;
mod rows;
mod tails;
mod task;

use extendr_api::prelude::*;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::{Mutex, Once, PoisonError};

/// Where and why the last panic happened, on whichever thread.
static PANIC: Mutex<String> = Mutex::new(String::new());

#[extendr]
fn tmvn_run(request: List) -> Robj {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            *PANIC.lock().unwrap_or_else(PoisonError::into_inner) = panic.to_string().replace('\n', " ");
        }))
    });
    catch_unwind(AssertUnwindSafe(|| task::run(&request::Fields::new(&request)).into_r())).unwrap_or_else(
        |_| {
            let message = std::mem::take(&mut *PANIC.lock().unwrap_or_else(PoisonError::into_inner));
            // faer reports a failed allocation by a panic.
            let failure = if message.contains("AllocError") || message.contains("OutOfMemory") {
                "out_of_memory"
            } else {
                "panic"
            };
            reply::Reply::default().text("failure", failure).text("message", message).into_r()
        },
    )
}

extendr_module! {
    mod tmvn;
    fn tmvn_run;
}

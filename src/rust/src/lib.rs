//! The binding between R and the core: one entry point, which takes a list and returns a list.
//! Failures and panics come back as data, because raising an R error from here would skip destructors.

mod answer;
mod job;
mod reply;
mod request;
mod task;

use extendr_api::prelude::*;
use std::panic::{catch_unwind, AssertUnwindSafe};

#[extendr]
fn tmvn_run(request: List) -> Robj {
    // The message goes to R; it should not be printed as well.
    static QUIET: std::sync::Once = std::sync::Once::new();
    QUIET.call_once(|| std::panic::set_hook(Box::new(|_| ())));
    catch_unwind(AssertUnwindSafe(|| task::run(&request::Fields::new(&request)).into_r())).unwrap_or_else(
        |panic| {
            let message = panic
                .downcast_ref::<String>()
                .cloned()
                .or(panic.downcast_ref::<&str>().map(|text| text.to_string()));
            reply::Reply::default()
                .text("failure", "panic")
                .text("message", message.unwrap_or_default())
                .into_r()
        },
    )
}

extendr_module! {
    mod tmvn;
    fn tmvn_run;
}

//! Fuzzes the parser that `PARSER` names.

#![no_main]

use std::sync::LazyLock;

use entitled::fuzzing;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("PARSER").as_deref() {
    Ok("key") => fuzzing::key,
    Ok("date") => fuzzing::date,
    Ok("time_span") => fuzzing::time_span,
    Ok("queue") => fuzzing::queue,
    _ => panic!("set PARSER to key, date, time_span or queue"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| PARSER(bytes));

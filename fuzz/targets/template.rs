#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tcx_gateway::internals::fuzz::template(input));

#![no_main]
manetd_fuzz::target!(REACTIVE);

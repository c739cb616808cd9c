//! Hands the process over to libFuzzer.

#![allow(unsafe_code, reason = "libFuzzer has a C interface")]

use std::{
    cell::Cell,
    env,
    ffi::{CString, c_char, c_int, c_void},
    fs,
    path::PathBuf,
    ptr, slice,
};

use libfuzzer_sys as _;

type Target<'a> = &'a mut dyn FnMut(&[u8]);

unsafe extern "C" {
    fn LLVMFuzzerRunDriver(
        count: *mut c_int,
        arguments: *mut *const *const c_char,
        callback: extern "C" fn(*const u8, usize) -> c_int,
    ) -> c_int;
}

thread_local! {
    /// Points to the [`Target`], since libFuzzer's callback takes no context.
    static TARGET: Cell<*mut c_void> = const { Cell::new(ptr::null_mut()) };
}

/// `libfuzzer-sys` links against this, but only its own `main` would call it.
#[unsafe(no_mangle)]
extern "C" fn rust_fuzzer_test_input() {}

/// A panic cannot unwind out of this, so it aborts, and libFuzzer saves the input.
extern "C" fn try_input(data: *const u8, length: usize) -> c_int {
    // SAFETY: libFuzzer calls this with a buffer of that length, on the thread on which `explore` waits for it.
    let (target, input) = unsafe { (&mut *TARGET.get().cast::<Target>(), slice::from_raw_parts(data, length)) };
    target(input);
    0
}

/// Fuzzes with the options in `CAPSTAN_FUZZ_OPTIONS`, and ends the process. Does nothing if that is not set.
pub(crate) fn explore(name: &str, inputs: &[Vec<u8>], mut target: Target) {
    let (Ok(options), Some(root)) = (env::var("CAPSTAN_FUZZ_OPTIONS"), env::var_os("CAPSTAN_FUZZ_CORPUS")) else {
        return;
    };
    let corpus = PathBuf::from(root).join(name);
    fs::create_dir_all(&corpus).unwrap();
    for (number, input) in inputs.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), input).unwrap();
    }
    let words = [name, corpus.to_str().unwrap()].into_iter().chain(options.lines());
    let words: Vec<_> = words.map(|word| CString::new(word).unwrap()).collect();
    let pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    TARGET.set((&raw mut target).cast());
    // SAFETY: the arguments and the target outlive the call.
    unsafe { LLVMFuzzerRunDriver(&mut (words.len() as c_int), &mut pointers.as_ptr(), try_input) };
}

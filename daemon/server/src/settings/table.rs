//! Every setting. To add one, add its entry here and its row in `docs/daemon.md`.

use pagepool_shmem::limits;
use pagepool_text::{Size, Time};

use super::values::{self, HugePages, Libraries, MemoryType, PoolSize, Switch};

/// When a new value takes effect.
#[derive(Clone, Copy, PartialEq)]
pub enum Applies {
    AtStart,
    OnReload,
}

/// A setting, for code that treats them all alike.
pub struct Setting {
    pub name: &'static str,
    pub applies: Applies,
    /// Stores a value, or says which ones it accepts.
    pub parse: fn(&mut Settings, &str) -> Result<(), String>,
    /// The value, in a form that `parse` reads.
    pub show: fn(&Settings) -> String,
}

macro_rules! settings {
    ($($name:ident: $type:ty = $default:literal, $applies:ident, $parse:expr;)*) => {
        /// A value for every setting.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $(pub $name: $type,)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($name: $parse($default).expect("every default is in range"),)*
                }
            }
        }

        pub const SETTINGS: &[Setting] = &[$(Setting {
            name: stringify!($name),
            applies: Applies::$applies,
            parse: |settings, text| $parse(text).map(|value| settings.$name = value),
            show: |settings| settings.$name.to_string(),
        },)*];
    };
}

settings! {
    shared_buffers: PoolSize = "128MB", AtStart, PoolSize::parse;
    page_size: Size = "8kB", AtStart, values::page_size;
    shared_memory_type: MemoryType = "named", AtStart, MemoryType::parse;
    huge_pages: HugePages = "try", AtStart, HugePages::parse;
    direct_io: Switch = "off", AtStart, Switch::parse;
    max_backends: u32 = "100", AtStart, |text| values::count(text, limits::MAX_BACKENDS);
    max_relations: u32 = "2048", AtStart, |text| values::count(text, limits::MAX_RELATIONS);
    batch_pages: u32 = "16", AtStart, |text| values::count(text, limits::BATCH_PAGES);
    shared_preload_libraries: Libraries = "", AtStart, Libraries::parse;
    buffer_pool_algorithm: String = "yaclock", OnReload, values::word;
    lock_timeout: Time = "10s", OnReload, |text| values::time(text, "ms");
    checkpoint_timeout: Time = "5min", OnReload, |text| values::time(text, "s");
    log_flush_interval: Time = "200ms", OnReload, |text| values::time(text, "ms");
    max_log_size: Size = "256MB", OnReload, values::size;
    log_file_size: Size = "4MB", AtStart, values::log_file_size;
    idle_timeout: Time = "0", OnReload, |text| values::time_or_zero(text, "s");
    temp_buffers: PoolSize = "8MB", OnReload, PoolSize::parse;
    recycle_pool_buffers: PoolSize = "0", OnReload, PoolSize::parse;
    default_pool_min_buffers: PoolSize = "16 frames", OnReload, PoolSize::parse;
    autoprewarm: Switch = "on", OnReload, Switch::parse;
    trickle_flush_after: Size = "512kB", OnReload, values::size;
    trickle_write_batch_size: u32 = "128", OnReload, |text| values::count(text, 0..=65536);
}

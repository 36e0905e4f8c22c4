//! `PROGRAM --write-manuals FOLDER`, for packagers: man pages and shell completions, laid out as
//! in /usr/share.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Context;
use clap_complete::Shell;

/// It is read before the command line is parsed, since that would ask for the usual arguments.
pub(super) fn requested() -> Option<PathBuf> {
    let [option, folder] = Vec::from_iter(env::args_os().skip(1)).try_into().ok()?;
    (option == "--write-manuals").then(|| folder.into())
}

pub(super) fn write(mut command: clap::Command, share: &Path) -> anyhow::Result<()> {
    let name = command.get_name().to_owned();
    let mut write = || {
        let folder = |path| fs::create_dir_all(share.join(path)).map(|()| share.join(path));
        clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
        for (shell, path, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            fs::write(folder(path)?.join(file), script)?;
        }
        std::io::Result::Ok(())
    };
    write().with_context(|| format!("cannot write the manuals into {}", share.display()))
}

project('qbhpc', 'c', version: '0.1.0', meson_version: '>=1.1',
        default_options: ['c_std=c11', 'buildtype=release', 'warning_level=2'])

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')

# One wheel serves every processor: the loader picks the widest vector version of each kernel.
c_args = cc.get_supported_arguments('-ffp-contract=fast', '-fopenmp-simd')
clones = '__attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))'
if cc.links(clones + ' int f(int x) { return x; } int main(void) { return f(0); }', name: 'target_clones')
  c_args += '-DKERNEL_CLONES=' + clones
endif

# Top level, not inside the package, so that a checkout in the working directory does not hide it.
py.extension_module('_qbhpc_kernels', 'qbhpc/linalg/kernels.c', 'qbhpc/linalg/supernodal.c',
                    c_args: c_args, install: true)

if get_option('python_sources')
  listing = 'import pathlib; print(*pathlib.Path("qbhpc").rglob("*.py"), "qbhpc/py.typed")'
  py.install_sources(run_command(py, '-c', f'import os, sys; os.chdir(sys.argv[1]); @listing@',
                                 meson.current_source_dir(), check: true).stdout().split(),
                     preserve_path: true)
endif

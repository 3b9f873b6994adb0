"""What is simulated: orbitals and their Hamiltonian, leads, bands and waveforms."""

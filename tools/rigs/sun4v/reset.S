! The reset ROM of QEMU's Niagara machine: it tells Sun's hypervisor where things are, and enters it.

#define ROM		0xfff0000000
#define HYPERVISOR	(ROM + 0x10000)
#define POWER_ON	0x20
#define DESCRIPTION	0x1f12080000
#define MEMORY		0x400000
#define MEMORY_SIZE	(0x3c00000 - 64)
#define HPSTATE		0x804		/* hyperprivileged, and out of the RED state */
#define PSTATE_PRIV	4

	.register %g2, #scratch
	.register %g3, #scratch

	.org	POWER_ON
	wrpr	%g0, 1, %tl
	wrpr	%g0, 1, %gl
	wrpr	%g0, 0, %cwp
	wrpr	%g0, PSTATE_PRIV, %pstate
	setx	ROM, %l1, %l0
	wrhpr	%l0, %htba
	wrhpr	%g0, HPSTATE, %hpstate

	set	MEMORY, %g1
	set	MEMORY_SIZE, %g2
	setx	DESCRIPTION, %l1, %g3
	mov	1, %g4			! The strands that run: only the first.
	mov	0, %g5
	setx	HYPERVISOR + POWER_ON, %l1, %l0
	jmp	%l0
	 nop

! The image's trap table. The hypervisor enters it at the power-on vector, with the MMU off.

#define STACK_BIAS	2047
#define FRAME_SIZE	176
#define WINDOWS		8
#define PSTATE_PRIV_FPU	0x14
#define FPRS_ENABLED	4

	! Fills the table with unexpected traps, as far as trap type `type`.
	.macro	vector type
	.rept	\type - (. - table) / 32
	ba,a	%xcc, unexpected
	.skip	28
	.endr
	.endm

	! Stores or loads the 16 registers of a window, on its stack.
	.macro	window move
	offset = STACK_BIAS
	.irp	register, l0,l1,l2,l3,l4,l5,l6,l7,i0,i1,i2,i3,i4,i5,i6,i7
	.ifc	\move, store
	stx	%\register, [%sp + offset]
	.else
	ldx	[%sp + offset], %\register
	.endif
	offset = offset + 8
	.endr
	.endm

	.section .traps, "ax"
	.global	table
table:	vector	0x001
	ba,a	%xcc, start
	.skip	28

	vector	0x080		! spill_0_normal
	window	store
	saved
	retry
	.skip	128 - 18 * 4

	vector	0x0c0		! fill_0_normal
	window	load
	restored
	retry
	.skip	128 - 18 * 4

	vector	0x400

unexpected:
	rdpr	%tt, %o0
	rdpr	%tpc, %o1
	set	unexpected_trap, %o2
	ba,a	%xcc, enter

start:	set	table, %o2
	wrpr	%o2, %tba
	set	guest_main, %o2

	! Calls %o2, on an empty stack.
enter:	wrpr	%g0, 0, %tl
	wrpr	%g0, 0, %gl
	wrpr	%g0, PSTATE_PRIV_FPU, %pstate
	wr	%g0, FPRS_ENABLED, %fprs
	wrpr	%g0, WINDOWS - 2, %cansave
	wrpr	%g0, WINDOWS - 1, %cleanwin
	wrpr	%g0, 0, %canrestore
	wrpr	%g0, 0, %otherwin
	wrpr	%g0, 0, %wstate
	set	stack_top - STACK_BIAS - FRAME_SIZE, %sp
	call	%o2
	 nop

	.section .note.GNU-stack, "", @progbits

! The two hypervisor traps. Rust has no stable inline assembly for SPARC.
!
! u64 NAME(u64 function, u64 registers[5]) returns the status, and the results in `registers`.

	.macro	stub name, trap
	.section .text.\name, "ax"
	.align	4
	.global	\name
	.type	\name, #function
\name:	save	%sp, -176, %sp
	mov	%i0, %o5
	ldx	[%i1], %o0
	ldx	[%i1 + 8], %o1
	ldx	[%i1 + 16], %o2
	ldx	[%i1 + 24], %o3
	ldx	[%i1 + 32], %o4
	ta	\trap
	stx	%o1, [%i1]
	stx	%o2, [%i1 + 8]
	stx	%o3, [%i1 + 16]
	ret
	 restore %o0, 0, %o0
	.size	\name, . - \name
	.endm

	stub	ldoms_hv_fast_trap, 0x80
	stub	ldoms_hv_core_trap, 0xff

	.section .note.GNU-stack, "", @progbits

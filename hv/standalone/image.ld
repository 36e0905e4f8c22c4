/* The hypervisor copies the image to the start of the guest's memory. */
ENTRY(table)

SECTIONS
{
	. = 0x80000000;
	.text : { KEEP(*(.traps)) *(.text .text.*) }
	/* Nothing clears memory, so zeroed data is stored too. */
	.data : { *(.rodata .rodata.* .data .data.* .got .bss .bss.*) }
	ASSERT(. <= 0x80080000, "the image must fit in OpenBoot's 512 KiB")
	stack_top = 0x80200000;
	/DISCARD/ : { *(.eh_frame .note.* .comment) }
}
